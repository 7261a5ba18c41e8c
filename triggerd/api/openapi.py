"""Describes the API from the annotations of its routes."""

import re
from typing import Any

import msgspec

from triggerd import __version__
from triggerd.api.routing import JSON, Keys, Route
from triggerd.config.schema import trigger_schema
from triggerd.model.wire import ErrorAnswer, EventJson

Schema = dict[str, Any]

_REF = "#/components/schemas/{name}"
_PATH_VALUES: dict[str, Schema] = {
    "slug": {"type": "string", "pattern": "^[a-z0-9][a-z0-9_-]{0,127}$"},
    "name": {"type": "string"},
    "run_id": {"type": "integer", "minimum": 1},
}
_ERRORS = {
    "4XX": "Refused. The message names the field or the cause.",
    "500": "TRIGGER_DISABLED while [daemon] enabled is false; otherwise a fault in triggerd.",
    "503": "The database cannot be written, a queue is full, or the daemon is stopping.",
}


def describe_api(routes: list[Route]) -> Schema:
    models = [ErrorAnswer, EventJson]
    models += [route.annotation("return") for route in routes if route.media_type == JSON]
    models += [route.annotation("body") for route in routes if route.annotation("body")]
    references, components = msgspec.json.schema_components(models, ref_template=_REF)
    schemas = dict(zip(models, references, strict=True))
    paths: dict[str, Schema] = {}
    for route in routes:
        template = re.sub(r"<(\w+)>", r"{\1}", route.path)
        paths.setdefault(template, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "triggerd control API", "version": __version__},
        "security": [{"bearer": []}, {}],  # none on the control socket
        "paths": paths,
        "components": {
            "schemas": components | {"TriggerKeys": trigger_schema()},
            "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route, schemas: dict[Any, Schema]) -> Schema:
    answer = {"schema": schemas[route.annotation("return")]} if route.media_type == JSON else {}
    error = {JSON: {"schema": schemas[ErrorAnswer]}}
    operation: Schema = {
        "operationId": route.handler.__name__ + ("_put" if route.method == "PUT" else ""),
        "summary": route.handler.__doc__,
        "x-role": route.role,
        "parameters": _parameters(route),
        "responses": {
            str(route.status): {
                "description": "Done.",
                "content": {route.media_type.partition(";")[0]: answer},
            },
            **{status: {"description": about, "content": error} for status, about in _ERRORS.items()},
        },
    }
    if model := route.annotation("body"):
        body = {"$ref": _REF.format(name="TriggerKeys")} if model == Keys else schemas[model]
        operation["requestBody"] = {"content": {JSON: {"schema": body}}}
    elif route.takes:
        operation["requestBody"] = {
            "content": {kind: {"schema": schema} for kind, schema in route.takes.items()}
        }
    return operation


def _parameters(route: Route) -> list[Schema]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": _PATH_VALUES[name]}
        for name in re.findall(r"<(\w+)>", route.path)
    ]
    if model := route.annotation("query"):
        query = msgspec.json.schema_components([model])[1][model.__name__]
        for name, schema in query["properties"].items():
            if "anyOf" in schema:  # a query cannot hold a null; leaving the parameter out says the same
                schema = next(each for each in schema["anyOf"] if each.get("type") != "null")
            parameters.append(
                {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
            )
    return parameters
