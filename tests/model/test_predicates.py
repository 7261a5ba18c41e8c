import random
import re
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triggerd.model.errors import InvalidValue
from triggerd.model.predicates import bit_search, compile_predicate

EVENT = {
    "severity": "ERROR",
    "headers": {"x_count": "42", "x_flag": "True", "x_name": "abc"},
    "attributes": {"service.name": "billing", "in": 1},
    "body": {
        "action": "opened",
        "draft": False,
        "number": 7,
        "ids": [{"id": "a"}, {"id": "b"}],
        "none": None,
    },
    "labels": ["nightly", "5", 6],
    "tuple": ("nightly",),
    "city": "\u0130ZM\u0130R \u039f\u0394\u039f\u03a3",
}


def verdict(text, document=EVENT):
    """True, False, or None for NULL."""
    if compile_predicate(text).matches(document):
        return True
    return False if compile_predicate(f"NOT ({text})").matches(document) else None


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("""severity = "ERROR" and body.action in ('opened', 'closed')""", True),
        ("attributes.`service.name` = 'billing' AND attributes.in = 1", True),
        ("body.ids.1.id = 'b' AND body.ids.2.id IS NULL AND body.none IS NULL", True),
        ("severity.deeper = 'x'", None),
        ("missing != 'x'", None),
        ("'it''s' = \"it's\"", True),
        # Text meets a number or a boolean as the number or boolean that it spells.
        ("headers.x_count = 42 AND headers.x_count > 9 AND headers.x_count IN (41, 42)", True),
        ("headers.x_count > '9'", False),
        ("body.number = '7.0'", True),
        ("headers.x_name = 42", False),
        ("headers.x_name > 42", None),
        ("headers.x_flag = true AND headers.x_flag AND body.draft = 'false'", True),
        ("body.draft", False),
        ("headers.x_name", False),
        # Lists and objects.
        ("labels = 'nightly'", False),
        ("labels > 1", None),
        ("labels IN ('a', 'b')", False),
        ("length(labels) = 3 AND length(attributes) = 2", True),
        ("""body.ids LIKE '%"id":"b"%'""", True),
        ('labels:"nightly" AND tuple:"nightly" AND labels:5 AND labels:"6"', True),
        ('labels:"night"', False),
        ('body:"draft" AND severity:"ERROR" AND body.number:7', True),
        ('body:"opened" OR severity:"ERR" OR body.ids:"a"', False),
        ('missing:"x"', None),
        # Letter case beyond ASCII.
        ("city LIKE 'izm_r \u03bf\u03b4\u03bf\u03c2'", True),
        ("'0123456789' LIKE '%_________9' AND '012345678' NOT LIKE '%_________8'", True),
        ("upper('\u00e9') = '\u00c9'", True),
        ("'a\nb' LIKE 'a_b' AND '50%' LIKE '50!%' ESCAPE '!' AND 'b' GLOB '[!a]'", True),
    ],
)
def test_a_predicate_gives_its_verdict(text, expected):
    assert verdict(text) is expected


def test_a_predicate_tells_what_it_saw():
    predicate = compile_predicate(
        "body.action = 'x' OR lower(attributes.`service.name`) = nope OR body.action"
    )
    assert predicate.paths == ("body.action", "attributes.`service.name`", "nope")
    assert predicate.seen(EVENT) == dict(zip(predicate.paths, ["opened", "billing", None], strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "column 1, at the end: expected a path"),
        ("a = 1 && b", "column 7, .*write AND"),
        ("a = \u2018x\u2019", "column 5, .*curly quote"),
        ("a = 'x", "column 5, .*never closed"),
        ("a LIEK 'x'", "column 3, .*Did you mean 'like'"),
        ("a contains 'x'", "write LIKE"),
        ("a[0] = 1", r"commits\.0\.id"),
        ("{{ a }} = 1", "without braces"),
        ("a = 1\nAND (b", "line 2, column 7, at the end: expected a closing bracket"),
        ("a = 1 = 2", "column 7"),
        ("a IN 'x'", "list in brackets"),
        ("a NOT NULL", "after NOT"),
        ("a LIKE b", "pattern in quotes"),
        ("a GLOB '[a'", "column 8, .*never closed"),
        ("a GLOB '[z-a]'", "backwards"),
        ("labels:x", "value in quotes"),
        ("lenght(a)", "Did you mean 'length'"),
        ("lower(a, b)", "takes one value"),
        ("labels:s", 'as in labels:"nightly"$'),
        ("readfile('x')", "the functions are"),
        ("a IN (SELECT slug FROM triggers)", "expected a comma"),
        ("a = 1; DROP TABLE runs", "column 6"),
        ("a = '" + "x" * 10_000 + "'", "longer than 10,000"),
        ("a LIKE '" + "x" * 257 + "'", "longer than 256"),
        ("(" * 4000 + "a" + ")" * 4000, "nested more than 32"),
        ("NOT " * 2000 + "a", "nested more than 32"),
        ("lower(" * 1000, "nested more than 32"),
        (" OR ".join(["a LIKE 'x'"] * 101), "more than 100"),
    ],
    ids=lambda text: text[:24],
)
def test_an_error_gives_the_place_and_a_hint(text, message):
    with pytest.raises(InvalidValue, match=message):
        compile_predicate(text)


@pytest.mark.parametrize(
    "text",
    [
        "a LIKE '" + "%a" * 100 + "%b%'",
        "a GLOB '" + "*a" * 100 + "*b'",
        "a = 1",
        "(" * 31 + "a" + " BETWEEN 5 AND 6)" * 31,
    ],
    ids=lambda text: text[:10],
)
def test_what_would_never_end_with_backtracking_ends_on_25_megabytes(text):
    assert not compile_predicate(text).matches({"a": "a" * 25_000_000})


@pytest.mark.parametrize("few", [0, 4])
def test_the_bit_search_finds_what_a_regular_expression_finds(monkeypatch, few):
    monkeypatch.setattr(bit_search, "WINDOW", 8)
    monkeypatch.setattr(bit_search, "_FEW", few)
    dice, found = random.Random(few), 0
    for _ in range(300):
        piece = ["a", *dice.choices(["a", "я", ".", r"\?", "[a-c]", "[^a]"], k=dice.randrange(5))]
        whole = re.compile("".join(piece), re.DOTALL)
        text = "".join(dice.choices("aaabя?\n\U0010ffff", k=40))
        place = text, dice.randrange(10), dice.randrange(41)
        expected = whole.search(*place)
        assert repr(bit_search.search_by_bits(piece, whole, *place)) == repr(expected)
        found += bool(expected)
    assert 50 < found < 250


@pytest.mark.parametrize("test", ["LIKE '%" + "a_" * 126 + "b%c'", "GLOB '*" + "[ax]" * 60 + "b*c'"], ids=len)
@pytest.mark.parametrize(("ending", "matches"), [("bc", True), ("c", False)])
def test_a_repetitive_pattern_is_found_at_the_end_of_a_long_text(test, ending, matches):
    assert compile_predicate(f"a {test}").matches({"a": "a" * 1_000_000 + ending}) is matches


def test_the_longest_chain_of_conditions_is_evaluated():
    assert verdict(" OR ".join(["a=1"] * 1400 + ["a=2"]), {"a": 2}) is True


class Inventor:
    """Writes predicates that SQLite reads the same way: none compares text with a number."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice

    def word(self, letters="aAbB%_[]-*\n'"):
        return "".join(self.random.choices(letters, k=self.random.randrange(5)))

    def quoted(self, *letters):
        return "'" + self.word(*letters).replace("'", "''") + "'"

    def text(self):
        one, other = (self.pick(["s", "t", "s", "t", "NULL", self.quoted()]) for _ in range(2))
        return self.pick([one, one, one, f"lower({one})", f"UPPER({one})", f"coalesce({one}, {other})"])

    def number(self):
        if self.random.random() < 0.2:
            return self.pick([f"length({self.text()})", f"coalesce(m, {self.pick('012n')})"])
        return self.pick(["m", "n", "m", "n", "0", "1", "2", "-1", "1.5", "2e0", "NULL", "true", "false"])

    def glob(self):
        parts = [
            "a",
            "A",
            "b",
            "*",
            "*",
            "?",
            "-",
            "]",
            "[ab]",
            "[^a]",
            "[a-b]",
            "[]a]",
            "[a-]",
            "[*]",
            "[[]",
        ]
        return "'" + "".join(self.random.choices(parts, k=self.random.randrange(4))) + "'"

    def test(self):
        value, no = self.pick([self.text, self.number]), self.pick(["", "NOT "])
        return self.pick(
            [
                f"{value()} {self.pick(['=', '==', '!=', '<>', '<', '<=', '>', '>='])} {value()}",
                f"{value()} IS {no}{self.pick(['NULL', value()])}",
                f"{value()} {no}IN ({', '.join(value() for _ in range(self.random.randrange(4)))})",
                f"{value()} {no}BETWEEN {value()} AND {value()}",
                f"{self.text()} {no}LIKE {self.quoted('aAb%%_[')}",
                f"{self.text()} {no}LIKE '{self.word('a%_-')}%' ESCAPE '-'",
                f"{self.text()} {no}GLOB {self.glob()}",
                self.number(),
            ]
        )

    def condition(self, depth):
        if not depth:
            return self.test()
        form = self.pick(["{} AND {}", "{} OR {}", "NOT {}", "({} OR {})", "({}) IS NOT TRUE", "({}) = ({})"])
        return form.format(*(self.condition(depth - 1) for _ in range(form.count("{}"))))

    def row(self):
        numbers = [self.pick([None, -1, 0, 1, 2, 1.5, 2.0, True, False]) for _ in "mn"]
        return dict(
            zip(
                "mnst", numbers + [self.pick([None, self.word(), self.word("ab")]) for _ in "st"], strict=True
            )
        )


def test_verdicts_equal_those_of_sqlite():
    inventor = Inventor(seed=1)
    rows = [inventor.row() for _ in range(40)]
    with closing(sqlite3.connect(":memory:")) as oracle:
        oracle.execute("CREATE TABLE events (m, n, s, t)")
        oracle.executemany("INSERT INTO events VALUES (:m, :n, :s, :t)", rows)
        for number in range(2000):
            text = inventor.condition(depth=number % 4)
            answers = oracle.execute(f"SELECT NOT NOT ({text}) FROM events ORDER BY rowid")
            assert [verdict(text, row) for row in rows] == [answer for (answer,) in answers], text


WORDS = """a b.0 b.c `a` 1 -2.5 1e999 'x' '%_' '[' "1" NULL true = < !=
AND OR NOT IN LIKE GLOB ESCAPE BETWEEN IS ( ) , : lower( length( coalesce("""
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("cx"), inner),
    max_leaves=3,
)


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(WORDS.split()), max_size=8).map(" ".join))
def test_any_text_compiles_or_is_refused_with_a_column(text):
    try:
        assert compile_predicate(text).matches({"a": "x", "b": [1]}) in (True, False)
    except InvalidValue as error:
        assert "column" in str(error)


@settings(max_examples=200)
@given(values, values)
def test_a_predicate_takes_values_of_any_kind(a, b):
    tests = ["a < b", "a = b", "a IS b", "a IN (1, 2)", "a IN ('x', b)", "a BETWEEN b AND 'x'", "a", 'a:"x"']
    for text in [*tests, "a LIKE '%x'", "length(a) > upper(b)"]:
        holds, fails = (compile_predicate(form).matches({"a": a, "b": b}) for form in (text, f"NOT {text}"))
        assert not (holds and fails)
