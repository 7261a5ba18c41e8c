"""A template and a JSON body: values are filled in once, and alike whether the body is small or large."""

import json

from tests.fuzz.inputs import JSON_WORDS, joined, parts
from triggerd.model.bodies.raw import RawBody
from triggerd.model.templates import missing_variables, placeholders, render, variables_in
from triggerd.model.values import SMALL, unparsed

BODY = '{"a": "{{ body.n }}", "n": 1.10, "l": ["x", 2, {"k": null}], "o": {"a.b": "\\u00e9"}}'
SEEDS = [
    joined("Look at {{ body.a }} and {{body.l.2}}, {{ body.o.`a.b` }}", BODY),
    joined("{{ body.n }} {{ body.missing.0 }} {{end}} {{ raw_body }} {{{ prompt }}}", BODY),
    joined("{{ body.0.a }}{{ body.1 }}{{ body }}", '[{"a": 1e3}, "b"]'),
]
WORDS = [*JSON_WORDS, "{{", "}}", "{{ body.", "raw_body", ".0", ".1000", "`"]


def check(data):
    template, body = parts(data, 2)
    template = template.decode(errors="replace")
    variables = variables_of(body)
    paths, filled = placeholders(template), render(template, variables)
    filled.encode()
    assert paths or filled == template
    if not variables_in(template):
        assert render(template, variables, keep_foreign=True) == template
    render(template, variables, keep_foreign=True).encode(errors="surrogateescape")
    assert render("{{ prompt }}", variables | {"prompt": template}) == template
    for path in missing_variables(template, variables):
        assert render(f"{{{{{path}}}}}", variables) == ""

    if body[:1] in (b"{", b"[") and unparsed(body) and "raw" not in variables["body"]:
        large = variables_of(body[:1] + b" " * SMALL + body[1:])
        for path in [path for path in paths if path.startswith("body.")][:4]:
            one, other = (render(f"{{{{{path}}}}}", each) for each in (variables, large))
            assert one == other or json.loads(one) == json.loads(other), path
    return bool(paths)


def variables_of(body):
    raw = RawBody.of(body, "application/json")
    return {"body": raw.value, "raw_body": raw}
