import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triggerd.model.templates import placeholders, render, variables_in

VARIABLES = {
    "body": {
        "n": 7,
        "draft": False,
        "none": None,
        "tags": ["a", {"b": 1}],
        "odd key.x": "odd",
        "x-y": "\u00e9",
    },
    "actor": "{{ body.n }}",
}


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("#{{body.n}} {{  body.draft  }}", "#7 false"),
        ("[{{ body.none }}{{ body.missing.deeper }}{{ unknown }}]", "[]"),
        ("{{ body.tags }} {{ body.tags.1.b }}", '["a",{"b":1}] 1'),
        ("{{ body.`odd key.x` }} {{ body.x-y }}", "odd \u00e9"),
        ("{{ actor }}", "{{ body.n }}"),
        ('{"n":{{ body.n }}}', '{"n":7}'),
        ("{{.Names}} {{ body.n | upper }} {{ body.n", "{{.Names}} {{ body.n | upper }} {{ body.n"),
        ("{{ body.__class__ }}", ""),
    ],
)
def test_a_template_is_filled_in_once(template, text):
    assert render(template, VARIABLES) == text


@pytest.mark.parametrize(
    ("kind", "text"),
    [("cron", "{{ github.sha }} {{ method }}"), ("webhook", "{{ github.sha }} PUT"), ("github", " PUT")],
)
def test_a_command_gets_a_sources_own_variables_only_under_its_type_of_trigger(kind, text):
    variables = {"trigger": {"type": kind}, "method": "PUT"}
    assert render("{{ github.sha }} {{ method }}", variables, keep_foreign=True) == text


def test_a_command_keeps_the_braces_of_other_programs():
    template = "{{range .}}{{ body.n }}{{end}}"
    assert render(template, VARIABLES, keep_foreign=True) == "{{range .}}7{{end}}"
    assert placeholders(template) == ["body.n", "end"]
    assert variables_in(template) == ["body.n"]


@pytest.mark.parametrize("piece", ["{", "{{ ", "{{ body.a", "{{ body.`"])
def test_a_long_template_that_never_closes_is_left_as_it_is(piece):
    assert render(piece * 100_000, VARIABLES) == piece * 100_000


pieces = st.sampled_from(
    ["{{", "}}", "{", " ", ".", "`", "\n", "body", "tags", "1", "\u00b2", "\u0663", "end"]
)


@settings(max_examples=300)
@given(
    st.text() | st.lists(pieces).map("".join) | st.lists(pieces).map(lambda p: "{{body." + "".join(p) + "}}")
)
def test_any_text_renders_and_changes_only_where_it_has_a_variable(template):
    unchanged = render(template, VARIABLES, keep_foreign=True) == template
    assert unchanged == (not variables_in(template))


@given(st.text() | st.lists(pieces).map("".join))
def test_any_value_comes_out_as_it_went_in(value):
    assert render("<{{ body }}>", {"body": value}) == f"<{value}>"
