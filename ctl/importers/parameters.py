"""A webhook parameter as a path among triggerd's variables."""

import re

from ctl.importers.hooks_file import Parameter
from ctl.importers.result import verbatim
from triggerd.ingress.headers import visible_headers
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

_WHOLE = {"entire-payload": "body", "entire-query": "query"}


def template_of(parameter: Parameter) -> str:
    if parameter.source == "string":
        return verbatim(parameter.name, "a fixed string")
    if parameter.source == "request" and parameter.name.lower() == "method":
        return "POST"
    return f"{{{{ {_WHOLE.get(parameter.source) or path_of(parameter)} }}}}"


def path_of(parameter: Parameter) -> str:
    name = parameter.name
    match parameter.source:
        case "payload" if name.partition(".")[0] == "root":
            raise InvalidValue("'root' may be a key or a payload that is a list; write this hook by hand")
        case "payload":
            keys = ["body", *name.split(".")]
        case "url" | "query":
            keys = ["query", name]
        case "header":
            keys = ["headers", name.lower().replace("-", "_")]
            if keys[1] not in visible_headers({name.lower(): ""}, None):
                raise InvalidValue(f"it uses the header {quoted(name)}, which triggerd hides as a credential")
        case _:
            raise InvalidValue(
                f"triggerd has nothing like the source {quoted(parameter.source)} in this place"
            )
    if not all(re.fullmatch("[^`\n]+", key) for key in keys):
        raise InvalidValue(f"{quoted(name)} cannot be written as a path")
    return ".".join(key if re.fullmatch(r"[\w-]+", key) else f"`{key}`" for key in keys)
