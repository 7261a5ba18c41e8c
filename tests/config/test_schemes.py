import pytest

from triggerd.config.loader import load_config
from triggerd.config.writing import export_toml

HOOK = '[[triggers]]\nslug = "a"\ncommand = "true"\nsecret_env = "S"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, previous=None):
        (path := tmp_path / "triggerd.toml").write_text(text)
        return load_config(path, previous)

    return load


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('prefix = "v1="', "every scheme needs one"),
        ('header = "X Sig"', "must be a header's name"),
        ('header = "body:sig"', "must be a header's name"),
        ('header = "X"\nsigned = "{url}"', "must hold {body} or {form}"),
        ('header = "X"\nsigned = "{{ body }}"', "single braces"),
        ('header = "X"\nsigned = "{timestmp}{body}"', "Did you mean 'timestamp'"),
        ('header = "X"\ntimestamp = "header:T"', "is not signed"),
        ('header = "X"\nsigned = "{timestamp}{body}"', "needs timestamp"),
        ('header = "X"\nsigned = "{id}{body}"\nid = "body:id"', "needs id"),
        ('header = "X"\nalgorithm = "token"\nencoding = "base64"', "has no effect"),
        ('header = "X"\nalgorithm = "md5"', "is not one of"),
    ],
)
def test_a_scheme_that_would_prove_nothing_is_refused_and_so_is_its_trigger(load, keys, said):
    of_scheme, of_trigger = load(f'[schemes.own]\n{keys}\n{HOOK}auth = "own"').errors
    assert said in of_scheme.message
    assert "[schemes.NAME] that loaded" in of_trigger.message


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('auth = "twilio"', "set public_url"),
        ('auth = "circlci"', "Did you mean 'circleci'"),
        ('verify_token_env = "V"', "only for the handshake"),
        ('methods = ["HEAD"]', "always gets 200"),
        ("methods = []", "one or more of"),
    ],
)
def test_a_webhook_is_told_what_it_lacks(load, keys, said):
    assert said in load(HOOK + keys).errors[0].message


def test_a_scheme_replaces_a_built_in_one_survives_a_bad_edit_and_is_exported(load):
    text = f'[schemes.zoom]\nheader = "X-Mine"\nprefix = "HMAC "\n{HOOK}auth = "Zoom"'
    good = load(text)
    scheme = good.triggers["a"].own_scheme
    assert (scheme.header, scheme.prefix) == (("header:x-mine",), "HMAC ")
    assert load(text.replace("header", "heder"), good).triggers["a"].own_scheme == scheme
    assert load(export_toml(good.triggers.values(), good, False)["toml"]).triggers["a"].own_scheme == scheme
