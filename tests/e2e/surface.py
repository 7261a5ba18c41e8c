"""Prints what programs can be written against, one name on each line. Any version can run it."""

import inspect
import sys
import typing

import click

from ctl.root import root
from triggerd import client
from triggerd.model import wire


def flags(command, path):
    yield path
    for parameter in command.params:
        yield from (f"{path} {name}" for name in (*parameter.opts, *parameter.secondary_opts))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from flags(command.get_command(context, name), f"{path} {name}")


def signatures():
    yield from client.__all__
    for name, method in inspect.getmembers(client.Client, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            for place, each in enumerate(inspect.signature(method).parameters.values()):
                position = "by name" if each.kind == each.KEYWORD_ONLY else place
                yield f"Client.{name} {each.name} {position} {each.default is each.empty}"


def wire_types():
    for name, value in vars(wire).items():
        if typing.is_typeddict(value):
            yield from (f"{name}.{key} {key in value.__required_keys__}" for key in value.__annotations__)


def keys(schema, path):
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from keys(inner, f"{path}.{name}")
    for inner in (schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from keys(inner, path)


def served(daemon):
    yield from keys(daemon.schema(), "config")
    for path, methods in daemon.openapi()["paths"].items():
        for method, route in methods.items():
            yield f"{method} {path}"
            yield from (f"{method} {path} {each['name']}" for each in route.get("parameters", ()))
    yield from (line for line in daemon.metrics().splitlines() if line.startswith("# TYPE"))


if __name__ == "__main__":
    names = flags(root, "triggerctl"), signatures(), wire_types(), served(client.Client(sys.argv[1]))
    print(*(name for kind in names for name in kind), sep="\n")
