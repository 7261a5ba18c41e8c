import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triggerd.model.errors import InvalidValue
from triggerd.model.values import MAX_NESTING, lookup, parse_json, to_json, with_defaults

values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_json_reads_the_same_in_any_unicode_encoding(encoding):
    assert parse_json('{"name": "Zo\u00eb"}\r\n'.encode(encoding)) == {"name": "Zo\u00eb"}


def test_json_that_lax_senders_write_is_made_storable():
    assert parse_json(rb'[NaN, -Infinity, "\ud83d", "' + b'\xff"]') == [None, None, "?", "\ufffd"]


def test_broken_json_is_refused_with_its_line():
    with pytest.raises(InvalidValue, match="line 2 column 6"):
        parse_json('{\n"a": }')


def test_nesting_up_to_the_limit_is_read():
    text = "[" * MAX_NESTING + "]" * MAX_NESTING
    assert to_json(parse_json(text)) == text


@pytest.mark.parametrize("depth", [MAX_NESTING + 1, 100_000])
def test_deeper_nesting_is_refused(depth):
    with pytest.raises(InvalidValue, match="nested more than"):
        parse_json("[" * depth + "]" * depth)


@pytest.mark.parametrize(
    ("path", "found"),
    [
        ("a.1.b", 2),
        ("0", "key"),
        ("a.2", None),
        ("a.-1", None),
        ("a.b", None),
        ("a.0.real", None),
        ("x.y", None),
    ],
)
def test_a_path_leads_through_objects_and_lists_only(path, found):
    assert lookup({"a": [1, {"b": 2}], "0": "key"}, path.split(".")) == found


@pytest.mark.parametrize(
    ("value", "defaults", "merged"),
    [({"a": 1}, {"a": 0, "b": 2}, {"a": 1, "b": 2}), ([1], {"a": 0}, [1]), (None, "x", "x"), (0, "x", 0)],
)
def test_an_input_replaces_the_static_one_unless_both_are_objects(value, defaults, merged):
    assert with_defaults(value, defaults) == merged


@given(values)
def test_json_reads_and_writes_as_the_standard_library_does(value):
    assert parse_json(json.dumps(value)) == value == json.loads(to_json(value))


PIECES = [*'[]{},:" ', "1", "-0", "1e999", "9" * 5000, "NaN", "null", '"a"', r"\ud800", "\ufeff", "\0"]


@settings(max_examples=400)
@given(st.binary() | st.text() | st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
def test_any_input_gives_a_value_that_can_be_stored_or_is_refused(data):
    try:
        value = parse_json(data)
    except InvalidValue:
        return
    assert parse_json(to_json(value)) == value
