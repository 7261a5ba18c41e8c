import json
import re
import tomllib
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctl.importers.regexes import regex_condition
from ctl.importers.webhook import import_webhook
from tests.ctl.importers.hook_rules import equals, like, parameter, signed, within
from tests.harness import SECRET
from triggerd.model.errors import InvalidValue
from triggerd.model.predicates import compile_predicate


def import_hook(rule=None, **keys):
    hook = {"id": "a", "execute-command": "/bin/true", "trigger-rule": rule}
    imported = import_webhook(json.dumps([hook | {k.replace("_", "-"): v for k, v in keys.items()}]))
    assert SECRET not in imported.toml() + str(imported.notes)
    return imported


@pytest.mark.parametrize("name", ["hooks.json", "hooks.yaml"])
def test_hooks_become_triggers(name):
    imported = import_webhook((Path(__file__).parent / name).read_text(encoding="utf-8"))
    like_webhook = {
        "type": "webhook",
        "dedupe_key": "",
        "prompt": "",
        "leftovers": "keep",
        "methods": ["GET", "POST", "PUT", "PATCH", "DELETE"],
    }
    assert tomllib.loads(imported.toml())["triggers"] == [
        {
            "slug": "deploy",
            "auth": "hmac",
            "secret_env": "DEPLOY_SECRET",
            "filter": "body.ref = 'refs/heads/main'",
            "cwd": "/srv",
            "command": ["/srv/deploy.sh", "{{ body.head_commit.id }}", "--caf\u00e9"],
            "env": {"EVENT": "{{ headers.x_github_event }}"},
            **like_webhook,
        },
        {"slug": "open", "pending": True, "command": ["/bin/true"], **like_webhook},
    ]
    secret, dropped, pending, *odd_values = imported.notes
    assert "DEPLOY_SECRET" in secret
    assert "'response-message'" in dropped
    assert "triggerctl secret open" in pending
    assert all(word in str(odd_values) for word in ("<nil>", "repeated", "unset"))


@pytest.mark.parametrize(
    ("rule", "auth", "secret_env"),
    [
        (signed(header="X-Gitea-Signature"), "gitea", "A_SECRET"),
        (signed(header="X-Hub-Signature", digest="sha1"), "a-hook", "A_SECRET"),
        ({"or": [signed(header="X-Hub-Signature", digest="sha1"), signed()]}, "hmac", "A_SECRET"),
        (equals("header:X-Deploy", '{{ getenv "FROM_ENV" }}'), "a-hook", "FROM_ENV"),
        (equals("url:k", "f81d4fae7dec11d0a765"), "a-hook", "A_SECRET"),
        ({"and": [signed(), signed(header="X-Hub-Signature", digest="sha1")]}, "hmac", "A_SECRET"),
        (equals("header:X-Gitlab-Token", SECRET), "gitlab", "A_SECRET"),
        (equals("header:Authorization", f"Bearer {SECRET}"), "token", "A_SECRET"),
        ({"or": [signed(), signed("another")]}, "hmac", ["A_SECRET", "A_SECRET_2"]),
        (signed('{{ getenv "FROM_ENV" | js }}'), "hmac", "FROM_ENV"),
    ],
)
def test_a_secret_becomes_the_name_of_a_variable(rule, auth, secret_env):
    [keys] = import_hook(rule).triggers
    assert (keys["auth"], keys["secret_env"], keys.get("filter")) == (auth, secret_env, None)


def test_a_value_that_only_names_an_event_or_a_thing_is_no_secret():
    [keys] = import_hook(
        {"and": [equals("header:X-Event-Key", "repo:push"), equals("url:id", "f81d4fae7dec11d0a765")]}
    ).triggers
    assert keys["pending"] and "repo:push" in keys["filter"] and "f81d" in keys["filter"]


def test_hooks_with_like_ids_do_not_share_a_variable():
    hooks = [{"id": id, "execute-command": "x", "trigger-rule": signed()} for id in ("1-a", "1_a", "1-a")]
    imported = import_webhook(json.dumps(hooks))
    assert [keys["secret_env"] for keys in imported.triggers] == ["HOOK_1_A_SECRET", "HOOK_1_A_SECRET_2"]
    assert "same id" in imported.notes[2]


def test_keys_in_any_case_and_bare_scalars_are_read_as_webhook_reads_them():
    text = """
- ID: 7
  Execute-Command: run
  pass-arguments-to-command: [{source: string, name: 2027-01-01}, {source: string, name: true}]
  include-command-output-in-response: true
"""
    [keys] = import_webhook(text).triggers
    assert (keys["slug"], keys["command"], keys["respond"]) == ("7", ["run", "2027-01-01", "true"], "output")


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"rule": equals("payload:secret", SECRET)}, "takes no secret from the payload"),
        ({"rule": like("url:token", SECRET)}, "with a regex"),
        ({"rule": {"or": [signed(), equals("url:token", SECRET)]}}, "in several ways"),
        (
            {"rule": equals("url:token", SECRET), "pass_arguments_to_command": [parameter("url:token")]},
            "proof",
        ),
        ({"rule": signed("")}, "secret is empty"),
        ({"rule": {"not": signed()}}, "under `not`"),
        ({"rule": {"or": [signed(), equals("url:a", "b")]}}, "differ in the secret"),
        ({"rule": {"and": [signed(), signed("another")]}}, "two secrets"),
        ({"rule": {"match": {"type": "scalr-signature"}}}, "no rule like"),
        ({"rule": within("2001:db8::/32")}, "IPv6"),
        ({"rule": {"not": like("payload:ref", "^(ab)+$")}}, "its regex"),
        ({"rule": {"nand": []}}, "none of"),
        ({"rule": {"and": SECRET}}, "not written as webhook expects"),
        (
            {"rule": signed(), "pass_arguments_to_command": [parameter(f"string:-p{SECRET}")]},
            "secret is also",
        ),
        ({"pass_arguments_to_command": [parameter("entire-headers")]}, "entire-headers"),
        ({"pass_arguments_to_command": [parameter("header:Cookie")]}, "hides as a credential"),
        ({"pass_arguments_to_command": [parameter("string:{{ body }}")]}, "would fill in"),
        (
            {"parse_parameters_as_json": [parameter("url:a")], "rule": equals("url:a.b", "c")},
            "parse-parameters-as-json",
        ),
        (
            {
                "execute_command": "/usr/bin/sudo",
                "pass_arguments_to_command": [parameter("url:a")],
                "pass_file_to_command": [parameter("raw-request-body")],
            },
            "choose the program",
        ),
        (
            {
                "execute_command": "/bin/sh",
                "pass_arguments_to_command": [parameter("string:-c"), parameter("url:a")],
            },
            "a shell would run",
        ),
        ({"execute_command": '{{ getenv "HOME" }}/run'}, "getenv"),
        ({"http_methods": ["OPTIONS"]}, "none of the methods"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_hook_that_would_not_behave_as_it_did_is_left_out_with_the_reason(keys, reason):
    imported = import_hook(**keys)
    assert (imported.triggers, imported.left_out) == ([], 1)
    assert reason in imported.notes[0]


def test_an_id_that_is_no_slug_gets_one_that_no_other_hook_has():
    hooks = [{"id": id, "execute-command": "x"} for id in ("Deploy/Prod", "deploy-prod", "health")]
    imported = import_webhook(json.dumps(hooks))
    assert [keys["slug"] for keys in imported.triggers] == ["deploy-prod-2", "deploy-prod", "health-2"]
    assert "/hooks/deploy-prod-2" in imported.notes[1]


@pytest.mark.parametrize(
    "network", ["10.0.0.0/8", "10.1.96.0/19", "10.1.2.96/28", "10.1.2.0/29", "8.0.0.0/6", "0.0.0.0/0"]
)
def test_an_address_range_becomes_a_filter_for_just_its_addresses(network):
    [keys] = import_hook(within(network)).triggers
    predicate, wanted = compile_predicate(keys["filter"]), ip_network(network)
    for number in range(256):
        for address in (f"{number}.1.2.3", f"10.1.{number}.3", f"10.1.2.{number}"):
            assert predicate.matches({"headers": {"forwarded_for": address}}) == (
                ip_address(address) in wanted
            )


ALIASES = "- &a0 [x]\n" + "".join(f"- &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a list of hooks"),
        ('{"id": "a"}', "not a list of hooks"),
        (f'[\n{{"secret": "{SECRET}" "id": 1}}]', "line 2, column 32 is not valid JSON"),
        (f"- id: a\n  secret: *{SECRET}", "line 2, column 11 is not valid YAML"),
        ("- !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("- id: a\n\texecute-command: b", "line 2, .*not tabs"),
        ("- id:\u00a0a\n  execute-command: b", "non-breaking space"),
        ('// hooks\n[\n  {\n    "id": "a"}]', "line 1, .*no comments"),
        ("```json\n[]\n```", "Markdown fence"),
        ("- !!int x", "neither JSON nor YAML"),
        ("[" * 100_000, "nested more than"),
        ("&a [*a]", "nested more than"),
        (ALIASES, "over 200,000 values"),
        ("- !!omap\n" + ALIASES.replace("- &", "  - k: &"), "over 200,000 values"),
        (f"- [&a {'x' * 10_000}, {'*a, ' * 3000}]", "over 200,000 values"),
        (f"- [&b {{? {'x' * 10_000}}}, {'*b, ' * 3000}]", "over 200,000 values"),
        ("- !!timestamp x", "neither JSON nor YAML"),
        ('- "\\UFFFFFFFF"', "neither JSON nor YAML"),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_file_is_refused_without_citing_it(text, message):
    with pytest.raises(InvalidValue, match=message) as refusal:
        import_webhook(text)
    assert SECRET not in str(refusal.value)


def test_what_python_cannot_write_out_is_still_imported():
    number = "0x" + "f" * 5000
    imported = import_webhook(f'- {{id: 0x10, execute-command: {number}, ? {number} : a, "\\ud800": b}}')
    assert [(each["slug"], each["command"]) for each in imported.triggers] == [("16", [number])]


def test_a_file_typed_with_curly_quotes_is_refused_by_that_name():
    with pytest.raises(InvalidValue, match="curly quotes"):
        import_webhook("[{\u201cid\u201d: \u201ca\u201d}]")


REGEX_PARTS = [
    *("a", "b", "a", ".", ".*", ".+", "(a|b)", "(", ")", "|", "[ab]", "[^a]", r"\.", r"\*", r"\d", "^", "'"),
    *("a?", "a+", "[ab]*", r"\d{2}", "(ab){0,2}", r"\W{1,}", r"[]^-]", r"[\w.-]+", "[^!a]*?", r"\s", "[*-.]"),
]


@pytest.mark.parametrize(
    ("regex", "matching", "other"),
    [
        (r"^\d{4}-\d{2}$", "2027-01", "2027-011"),
        (r"^[a-z0-9_-]+$", "a-1", "a;1"),
        (r"^refs/heads/(main|release/[\w.]+)$", "refs/heads/release/1.2", "refs/heads/release/1/2"),
        (r"^v?\d+", "12x", "vx"),
    ],
)
def test_a_common_regex_becomes_a_filter(regex, matching, other):
    predicate = compile_predicate(regex_condition("value", regex))
    assert predicate.matches({"value": matching}) and not predicate.matches({"value": other})


def test_a_legacy_byte_matters_only_outside_a_comment():
    assert import_webhook("# caf\udce9\n- {id: a, execute-command: b}").triggers
    with pytest.raises(InvalidValue, match="line 2 is not UTF-8"):
        import_webhook("# caf\udce9\n- {id: a, execute-command: caf\udce9}")


@settings(max_examples=300)
@given(
    st.builds(
        "{}{}{}".format,
        st.sampled_from(["^", ""]),
        st.lists(st.sampled_from(REGEX_PARTS), max_size=4).map("".join),
        st.sampled_from(["$", ""]),
    ),
    st.lists(st.text("aab.*11'\n-]^", max_size=4), min_size=8, max_size=8),
)
def test_a_regex_is_refused_or_matches_just_what_it_did(regex, values):
    try:
        predicate = compile_predicate(regex_condition("value", regex))
    except InvalidValue:
        return
    original = re.compile(regex.replace("$", r"\Z"))  # as Go reads $
    for value in values:
        assert predicate.matches({"value": value}) == bool(original.search(value))
