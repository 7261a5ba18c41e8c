import time

import pytest

from triggerd.config.loader import ConfigError

AGENTS = '[agents.leaf]\ncommand = "true"\n[agents.flow]\nsteps = ["leaf"]\n'
CONNECTION = '[connections.logs]\ntype = "rows"\npending = true\n'
TRIGGER = '[[triggers]]\nslug = "t"\ntype = "row"\nagent = "flow"\n'
GOOD = AGENTS + CONNECTION + TRIGGER


@pytest.mark.parametrize(
    "edited",
    [
        GOOD + "retries = -1",
        GOOD.replace("slug", "slgu"),
        GOOD.replace('"t"', '"T"'),
        GOOD.replace("[[triggers]]", "[triggers]"),
        GOOD.replace("command", "comand"),
        GOOD.replace("pending", "pendng"),
        GOOD.replace('["leaf"]', '["flow"]'),
        GOOD.replace('command = "true"', 'steps = ["flow"]'),
        GOOD.replace('command = "true"', 'steps = ["flow"]').replace('["leaf"]', "1"),
        GOOD.replace('[agents.leaf]\ncommand = "true"\n', ""),
        TRIGGER,
    ],
)
def test_what_turned_bad_keeps_its_last_good_form_and_all_that_it_needs(load, edited):
    before = after = load(GOOD)
    for _ in range(2):
        after = load(edited, after)
        assert after.errors
        assert not after.broken
        assert after.triggers == before.triggers
        assert (after.agents, after.connections) == (before.agents, before.connections)


def test_good_edits_apply_beside_a_bad_one(load):
    before = load(GOOD + TRIGGER.replace('"t"', '"old"'))
    after = load(GOOD + "oops = 1\n" + TRIGGER.replace('"t"', '"new"'), before)
    assert set(after.triggers) == {"t", "new"}


def test_an_agent_kept_for_an_old_trigger_does_not_serve_a_new_one(load):
    after = load(CONNECTION + TRIGGER + TRIGGER.replace('"t"', '"new"'), load(GOOD))
    assert (set(after.triggers), after.broken) == ({"t"}, {"new"})


def test_a_trigger_is_not_kept_on_a_connection_of_another_type(load):
    after = load(GOOD.replace('"rows"', '"deploys"'), load(GOOD))
    assert (after.triggers, after.broken) == ({}, {"t"})


def test_a_chain_may_name_a_trigger_made_through_the_api(load):
    assert load(GOOD + 'on_failure = "alert"', other_slugs=["alert"]).errors == ()


@pytest.mark.parametrize("held", [GOOD, AGENTS])
@pytest.mark.parametrize("left", ["", "\n", '[[triggers]]\nslug = "t'])
def test_an_emptied_or_cut_off_file_is_refused(load, held, left):
    with pytest.raises(ConfigError, match=r"triggerd\.toml"):
        load(left, load(held))
    main = 'include = ["*.inc"]'
    before = load(main, others={"a.inc": held})
    with pytest.raises(ConfigError, match=r"a\.inc"):
        load(main, before, others={"a.inc": left})


def test_a_comment_empties_a_file_on_purpose(load):
    assert load("# nothing for now", load(GOOD)).triggers == {}


def test_a_file_that_was_always_empty_stops_no_reload(load):
    main = 'include = ["*.inc"]\n'
    before = load(main + GOOD, others={"a.inc": ""})
    assert load(main + AGENTS + CONNECTION, before).triggers == {}


@pytest.mark.parametrize("at_first", [AGENTS, None])
def test_a_file_that_is_half_written_or_briefly_gone_is_read_again(load, tmp_path, monkeypatch, at_first):
    main, part = 'include = ["*.inc"]', tmp_path / "a.inc"
    before = load(main, others={"a.inc": GOOD})
    part.write_text(at_first) if at_first else part.unlink()
    monkeypatch.setattr(time, "sleep", lambda _: part.write_text(GOOD))
    assert load(main, before) == before


def test_a_file_that_never_stops_changing_is_refused(load, tmp_path, monkeypatch):
    before, path = load(GOOD), tmp_path / "triggerd.toml"
    monkeypatch.setattr(time, "sleep", lambda _: path.write_text(path.read_text() + "\n"))
    with pytest.raises(ConfigError, match="still being written"):
        load(GOOD, before)
