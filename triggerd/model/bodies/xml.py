"""An XML document as values, under the names that `webhook` gives them."""

from typing import Any
from xml.parsers import expat

from triggerd.model.bodies.slices import SLICE, slices
from triggerd.model.errors import InvalidValue
from triggerd.model.units import format_size
from triggerd.model.values import MAX_NESTING

MAX_TAG = 2**20
MAX_NODES = 100_000  # elements and attributes, each of which takes some 300 bytes as a value


def parse_xml(data: bytes | str) -> dict[str, Any]:
    """Elements that repeat are a list, an attribute is `-name`, and text beside either is `#text`."""
    document: dict[str, Any] = {}
    open_elements: list[tuple[dict[str, Any], list[str]]] = [(document, [])]
    nodes = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal nodes
        if (nodes := nodes + 1 + len(attributes)) > MAX_NODES:
            raise InvalidValue(f"the XML has more than {MAX_NODES:,} elements and attributes")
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
        _feed(parser, data.lstrip() if isinstance(data, str) or b"\0" not in data[:4] else data)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InvalidValue(f"not valid XML: {error}") from None
    return document


def _feed(parser: "expat.XMLParserType", data: bytes | str) -> None:
    """In slices, so that other threads can run. With each, expat reads an unfinished tag again from its start."""
    reached = unfinished = 0
    for piece in slices(data):
        parser.Parse(piece, False)
        # From 2.6 on expat may put a slice off, and then gives -1.
        unfinished = 0 if parser.CurrentByteIndex > reached else unfinished + SLICE
        reached = max(reached, parser.CurrentByteIndex)
        if unfinished > MAX_TAG:
            raise InvalidValue(f"a tag or a comment is longer than {format_size(MAX_TAG)}")
    parser.Parse(data[:0], True)


def _local(name: str) -> str:
    return name.rpartition(":")[2]
