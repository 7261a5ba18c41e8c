"""A predicate and a JSON body: it is true, false or NULL, and its patterns match as SQLite's do."""

import sqlite3
from contextlib import closing

from tests.fuzz.inputs import JSON_WORDS, joined, parts
from triggerd.model.bodies.raw import RawBody
from triggerd.model.errors import InvalidValue
from triggerd.model.predicates import compile_predicate
from triggerd.model.predicates.tokens import KEYWORDS
from triggerd.model.text import printable
from triggerd.model.values import to_json

BODY = '{"a": "opened", "n": 1.10, "l": ["x", 2, 1e3, {"k": null}], "o": {"a b": true}}'
SEEDS = [
    joined("body.a = 'opened' AND NOT (body.n >= 2 OR body.o.`a b` IS FALSE)", BODY, "%pe_ed", "opened"),
    joined('body.l:"x" or body.l.2 between 1 and body.n or body.o:1', BODY, "*[a-f]?[^x]*", "opened"),
    joined("lower(body.a) NOT IN ('a', body.l, 1) AND length(body.l) <> coalesce(body.x, 4)", BODY),
    joined("raw_body LIKE '%a!%_' ESCAPE '!' OR upper(body) GLOB '*[A-Z]?' OR body.l.3.k IS NULL", BODY),
]
WORDS = [
    *(f" {word} " for word in KEYWORDS),
    *JSON_WORDS,
    "body.",
    "raw_body",
    "length(",
    "coalesce(",
    "''",
    "[^",
]


def check(data):
    text, body, pattern, subject = parts(data, 4)
    if (pattern + subject).isascii() and b"\0" not in pattern + subject:
        check_patterns(pattern.decode(), subject.decode())
    text = text.decode(errors="replace")
    try:
        predicate = compile_predicate(text)
    except InvalidValue as error:
        assert printable(str(error)) == str(error)
        return False
    raw = RawBody.of(body, "application/json")
    document = {"body": raw.value, "raw_body": raw}
    verdict = predicate.matches(document)
    to_json(predicate.seen(document))
    try:
        others = [compile_predicate(f"NOT ({text})"), compile_predicate(f"({text}) IS NULL")]
    except InvalidValue as error:
        assert "nested more" in str(error)
    else:
        assert verdict + sum(other.matches(document) for other in others) == 1
    return True


def check_patterns(pattern, subject):
    literal = "'" + pattern.replace("'", "''") + "'"
    # SQLite has no [!...], and takes time that is exponential in the number of classes after a star.
    comparable = "[!" not in pattern and pattern.count("[") < 4
    for test in [f"LIKE {literal}", f"LIKE {literal} ESCAPE '!'", *[f"GLOB {literal}"] * comparable]:
        try:
            predicate = compile_predicate(f"text {test}")
        except InvalidValue:
            continue
        with closing(sqlite3.connect(":memory:")) as database:
            (expected,) = database.execute(f"SELECT ? {test}", [subject]).fetchone()
        assert predicate.matches({"text": subject}) == expected, test
