"""An XML document as values, under the names that `webhook` gives them."""

from typing import Any
from xml.parsers import expat

from triggerd.model.errors import InvalidValue
from triggerd.model.values import MAX_NESTING


def parse_xml(data: bytes | str) -> dict[str, Any]:
    """Elements that repeat are a list, an attribute is `-name`, and text beside either is `#text`."""
    document: dict[str, Any] = {}
    open_elements: list[tuple[dict[str, Any], list[str]]] = [(document, [])]

    def start(name: str, attributes: dict[str, str]) -> None:
        if 2 * len(open_elements) > MAX_NESTING:  # each may be in a list
            raise InvalidValue("the XML is nested too deeply")
        open_elements.append(({f"-{_local(key)}": value for key, value in attributes.items()}, []))

    def end(name: str) -> None:
        members, pieces = open_elements.pop()
        text = "".join(pieces).strip()
        value = members | {"#text": text} if members and text else members or text
        parent, key = open_elements[-1][0], _local(name)
        if key not in parent:
            parent[key] = value
        elif isinstance(parent[key], list):
            parent[key].append(value)
        else:
            parent[key] = [parent[key], value]

    def refuse(*_: object) -> None:
        raise InvalidValue("the XML declares entities or attributes, by which it could grow without bound")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: open_elements[-1][1].append(text)
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(data.lstrip() if isinstance(data, str) or b"\0" not in data[:4] else data, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InvalidValue(f"not valid XML: {error}") from None
    return document


def _local(name: str) -> str:
    return name.rpartition(":")[2]
