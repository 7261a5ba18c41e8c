"""A hook's parameters as paths among triggerd's variables."""

import re

from ctl.importers.hooks_file import Hook, Parameter
from ctl.importers.result import verbatim
from triggerd.ingress.headers import visible_headers
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

_WHOLE = {"entire-payload": "body", "entire-query": "query", "raw-request-body": "raw_body"}


class Parameters:
    def __init__(self, hook: Hook) -> None:
        self.notes: list[str] = []  # where a path rests on a guess, or gives another value
        self.sources: set[str] = set()
        self._as_json = hook.parse_parameters_as_json

    def template_of(self, parameter: Parameter) -> str:
        if parameter.source == "string":
            return verbatim(parameter.name, "a fixed string")
        return f"{{{{ {self.path_of(parameter)} }}}}"

    def path_of(self, parameter: Parameter) -> str:
        name = parameter.name
        self.sources.add(_source(parameter))
        if self._is_parsed(parameter):
            return self._parsed_path(parameter)
        match parameter.source, name.lower():
            case source, _ if source in _WHOLE:
                keys = [_WHOLE[source]]
            case "payload", _:
                keys = self._payload_keys(name)
            case "url" | "query", _:
                keys = ["query", name]
            case "header", header:
                keys = ["headers", header.replace("-", "_")]
                if keys[1] not in visible_headers({header: ""}, None):
                    raise InvalidValue(
                        f"it uses the header {quoted(name)}, which triggerd hides as a credential"
                    )
            case "request", "method":
                keys = ["method"]
            case "request", "remote-addr":
                keys = ["headers", "forwarded_for"]
                self.notes.append("remote-addr has no port, and behind a trusted proxy it is the sender's")
            case "entire-headers", _:
                raise InvalidValue(
                    "triggerd renames headers and hides credentials, so it has no entire-headers; "
                    "pass the headers that the command needs one by one"
                )
            case source, _:
                raise InvalidValue(f"triggerd has nothing like the source {quoted(source)} in this place")
        return _path(keys, name)

    def _payload_keys(self, name: str) -> list[str]:
        keys = name.split(".")
        if keys[0] == "root" and "".join(keys[1:2]).isdecimal():
            self.notes.append("'root.N' is read as an item of a payload that is a list")
            return ["body", *keys[1:]]
        if keys == ["root"]:
            self.notes.append("'root' is read as a key; for a payload that is a list, write {{ body }}")
        if keys == ["payload"]:
            self.notes.append("'payload' is read as a form's field; for a key in JSON, write body.payload")
            return ["form", "payload"]
        return ["body", *keys]

    def _is_parsed(self, parameter: Parameter) -> bool:
        """Whether parse-parameters-as-json changes what it gives."""
        source = _source(parameter)
        return any(
            source == f"entire-{_source(parsed)}"
            or (
                source == _source(parsed)
                and f"{parameter.name}.".lower().startswith(f"{parsed.name}.".lower())
            )
            for parsed in self._as_json
        )

    def _parsed_path(self, parameter: Parameter) -> str:
        first, *rest = parameter.name.split(".")
        if (parameter.source, first) != ("payload", "payload"):
            raise InvalidValue(
                "of parse-parameters-as-json, triggerd reads only into a form's field `payload`; "
                "pass the whole value, and have the command parse it"
            )
        self.notes.append("'payload' is read as JSON only where it is a field of a form")
        return _path(["body", *rest] if rest else ["form", "payload"], parameter.name)


def _source(parameter: Parameter) -> str:
    return "query" if parameter.source == "url" else parameter.source


def _path(keys: list[str], name: str) -> str:
    if not all(re.fullmatch("[^`\n]+", key) for key in keys):
        raise InvalidValue(f"{quoted(name)} cannot be written as a path")
    return ".".join(key if re.fullmatch(r"[\w-]+", key) else f"`{key}`" for key in keys)
