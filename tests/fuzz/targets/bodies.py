"""A content type and a body, as multipart, XML, a form or JSON: none is refused, and each is stored as it came."""

from urllib.parse import parse_qsl
from xml.sax.saxutils import escape, quoteattr

import msgspec

from tests.fuzz.inputs import JSON_WORDS, joined, parts
from triggerd.model.bodies.forms import FORM, MULTIPART, parse_fields
from triggerd.model.bodies.raw import RawBody
from triggerd.model.fire import Payload, read_payload
from triggerd.model.values import check_nesting, to_json

FIELDS = (
    b'--b\r\nContent-Disposition: form-data; name="payload"\r\n\r\n{"a": [1.10]}\r\n'
    b"--b\r\nContent-Disposition: form-data; name*=UTF-8''%C3%A9; filename=\"a.txt\"\r\n"
    b"Content-Type: text/plain; charset=latin1\r\n\r\n\xe9\r\n--b--\r\n"
)
XML = (
    '<?xml version="1.0"?><!DOCTYPE a><a x:y="1" xmlns:x="u"><b>&amp;&#233;</b><b/><b><![CDATA[<]]></b>t</a>'
)
SEEDS = [
    joined(f"{MULTIPART}; boundary=b", FIELDS),
    joined(f'{MULTIPART}; charset=utf-8; boundary="b"', FIELDS.replace(b"\r\n", b"\n")),
    joined("application/xml", XML),
    joined("text/xml; charset=latin1", XML),
    joined("application/atom+xml", XML.replace("?>", ' encoding="utf-16"?>').encode("utf-16")),
    joined(FORM, "payload=%7B%22a%22%3A1%7D&a=b+c&a=%ff"),
    joined("application/json", ' {"a": [1e3, "\\ud83d", {"b": NaN}]}\n'),
]
WORDS = [
    *[
        *JSON_WORDS,
        "\r\n",
        "--b",
        "--b--",
        "name=",
        "filename*=",
        "name*0=",
        "boundary*=",
        "utf-16''",
        "charset=",
    ],
    *[
        "<!ENTITY e 'x'>",
        "<!DOCTYPE a [",
        "]>",
        "<!ATTLIST ",
        "&e;",
        "<a>" * 8,
        "&#xD800;",
        "<?a?>",
        "<!--",
        "-->",
    ],
    *(f' encoding="{name}"' for name in ("shift_jis", "cp1252", "idna", "hex", "utf-7", "unicode_escape")),
    *[b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"],
]


def check(data):
    content_type, content = parts(data, 2)
    body = RawBody.of(content, content_type.decode(errors="replace"))
    check_nesting(body.value)
    stored = read_payload(msgspec.json.encode(Payload(body=body))).body
    assert bytes(stored) == content
    assert to_json(stored.reading) == to_json(body.reading) and stored.warning == body.warning
    check_as_a_value(content)
    return body.value != {} and list(body.value if isinstance(body.value, dict) else []) != ["raw"]


def check_as_a_value(content):
    """What is written into a form or an element comes out again."""
    text = content.decode(errors="replace")
    if b"--edge" not in content:
        form = b"--edge\r\nContent-Disposition: form-data; name=a\r\n\r\n%b\r\n--edge--\r\n" % content
        assert RawBody.of(form, f"{MULTIPART}; boundary=edge").form == {"a": text}
    if text.isprintable():
        element = f"<a b={quoteattr(text)}>x{escape(text)}x</a>".encode()
        assert RawBody.of(element, "text/xml").value["a"] == {"-b": text, "#text": f"x{text}x"}
    if content.isascii():
        expected = {}
        for name, value in parse_qsl(text, keep_blank_values=True):
            expected.setdefault(name, []).append(value)
        found = parse_fields(content)
        assert {name: each if isinstance(each, list) else [each] for name, each in found.items()} == expected
