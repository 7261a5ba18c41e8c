"""GitHub's published OpenAPI description, cut down by `make github-openapi` to the calls that triggerd makes."""

import json
import re
import sys
from functools import cache
from pathlib import Path

EXTRACT = Path(__file__).with_name("openapi.json")
OPERATIONS = """
    rate-limit/get repos/get git/get-ref repos/get-collaborator-permission-level repos/create-commit-status
    pulls/get pulls/list pulls/create issues/create-comment issues/update-comment issues/list-comments
    reactions/create-for-issue-comment reactions/create-for-pull-request-review-comment
    repos/list-webhooks repos/list-webhook-deliveries repos/redeliver-webhook-delivery
    orgs/list-webhooks orgs/list-webhook-deliveries orgs/redeliver-webhook-delivery
""".split()  # noqa: SIM905
_PROSE = ("description", "title", "example", "examples", "summary", "externalDocs", "tags", "headers")


def write_extract(package):
    whole = json.loads((package / "generated/api.github.com.json").read_text())
    components = {}

    def cut(node, holds_names=False):
        """Also turns OpenAPI's `nullable` into JSON Schema."""
        if not isinstance(node, dict):
            return [cut(each) for each in node] if isinstance(node, list) else node
        if "$ref" in node and (ref := node["$ref"]) not in components:
            components[ref] = None
            kind, name = ref.split("/")[2:]
            components[ref] = cut(whole["components"][kind][name])
        if holds_names:
            return {key: cut(value) for key, value in node.items()}
        kept = {
            key: cut(value, key == "properties")
            for key, value in node.items()
            if key not in (*_PROSE, "nullable") and not key.startswith("x-")
        }
        return {"anyOf": [{"type": "null"}, kept]} if node.get("nullable") else kept

    operations = {
        each["operationId"]: {"method": method.upper(), "path": path, **cut(each)}
        for path, methods in whole["paths"].items()
        for method, each in methods.items()
        if each["operationId"] in OPERATIONS
    }
    assert operations.keys() == set(OPERATIONS)
    source = f"@octokit/openapi {whole['info']['version']}, from github/rest-api-description"
    entries = {"source": source, "licence": (package / "LICENSE").read_text(), **operations, **components}
    lines = (
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in entries.items()
    )
    EXTRACT.write_text("{\n" + ",\n".join(lines) + "\n}\n")


@cache
def _described():
    entries = json.loads(EXTRACT.read_text())

    def whole(node):
        if isinstance(node, dict):
            return whole(entries[node["$ref"]]) if "$ref" in node else {k: whole(v) for k, v in node.items()}
        return [whole(each) for each in node] if isinstance(node, list) else node

    return {name: whole(entries[name]) for name in OPERATIONS}


def _validate(value, schema):
    from jsonschema import Draft4Validator

    Draft4Validator(schema).validate(value)


def _schema_of(part):
    return part.get("content", {}).get("application/json", {}).get("schema")


def check_request(method, path, query, body):
    """Gives the operation's name and the parameters in its path."""
    for name, operation in _described().items():
        pattern = re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", operation["path"].replace("{ref}", "(?P<ref>.+)"))
        if operation["method"] == method and (match := re.fullmatch(pattern, path)):
            declared = {each["name"]: each["schema"] for each in operation["parameters"]}
            for key, text in (match.groupdict() | query).items():
                _validate(int(text) if declared[key].get("type") == "integer" else text, declared[key])
            if schema := _schema_of(operation.get("requestBody", {})):
                _validate(body, schema)
                assert body.keys() <= schema["properties"].keys(), body
            else:
                assert body is None
            return name, match.groupdict()
    raise AssertionError(f"the description has no {method} {path}")


def answer_for(name, status, given):
    """`given`, with whatever else the description requires. It need not list an error that any call can meet."""
    responses = _described()[name]["responses"]
    assert str(status) in responses or status >= 400, f"{name} does not answer {status}"
    if not (schema := _schema_of(responses.get(str(status), {}))):
        return given
    _validate(answer := _filled(schema, given), schema)
    return answer


def _filled(schema, given):
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return _filled(choices[0 if given is None else -1], given)
    if schema.get("type") == "array":
        return [_filled(schema["items"], each) for each in given or ()]
    if schema.get("type") == "object":
        given, fields = given or {}, schema.get("properties", {})
        assert not fields or given.keys() <= fields.keys(), f"not described: {given.keys() - fields.keys()}"
        return {
            key: _filled(fields.get(key, {}), given.get(key)) for key in (*schema.get("required", ()), *given)
        }
    blank = {"string": "", "integer": 0, "number": 0, "boolean": False}.get(schema.get("type"))
    return schema.get("enum", [blank])[0] if given is None else given


if __name__ == "__main__":
    write_extract(Path(sys.argv[1]))
