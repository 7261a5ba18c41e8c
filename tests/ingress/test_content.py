import json
from urllib.parse import quote_plus

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from triggerd.ingress.headers import client_address, read_headers, visible_headers
from triggerd.ingress.rates import RateLimits
from triggerd.model.bodies.forms import FORM, form_payload
from triggerd.model.bodies.raw import RawBody
from triggerd.model.bodies.xml import MAX_NODES, MAX_TAG
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidValue, RateLimited
from triggerd.model.fire import Payload, read_payload, variables, with_body
from triggerd.model.predicates import compile_predicate
from triggerd.model.templates import render
from triggerd.model.values import SMALL, lookup

JSON = "application/json"
DEEP = "[" * 5000 + "]" * 5000
XML = '<c:build id="7">\n <branch>é</branch><t>a</t><t n="2">b &amp; c</t><none/></c:build>'
AS_VALUES = {"build": {"-id": "7", "branch": "é", "t": ["a", {"-n": "2", "#text": "b & c"}], "none": ""}}
ENTITY = '<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>'
MULTIPART = 'multipart/form-data; boundary="Cut"'


def parse_body(data, headers):
    return RawBody.of(data, headers["content-type"]).value


def parts(**fields):
    part = '--Cut\r\nContent-Disposition: form-data; name="{}"\r\n\r\n{}\r\n'
    return ("".join(part.format(*field) for field in fields.items()) + "--Cut--\r\n").encode()


@pytest.mark.parametrize(
    ("kind", "data", "value"),
    [
        (JSON, b'{"a": 1}', {"a": 1}),
        ("Application/CloudEvents+JSON; charset=utf-8", b"[1]", [1]),
        (JSON, '{"a": "é"}'.encode("utf-8-sig"), {"a": "é"}),
        (JSON, '{"a": "é"}'.encode("utf-16"), {"a": "é"}),
        (f"{JSON}; charset=ISO-8859-1", '{"a": "é"}'.encode("latin-1"), {"a": "é"}),
        (JSON, b'{"a": ', {"raw": '{"a": '}),
        pytest.param(JSON, DEEP.encode(), {"raw": DEEP}, id="too-deep"),
        (JSON, b"", {}),
        (FORM, b' {"a": "x=1&y"}', {"a": "x=1&y"}),
        (FORM, '{"a": 1}'.encode("utf-16"), {"a": 1}),
        ("", b'{"a": 1}', {"a": 1}),
        (FORM, b"text=a+b%26%C3%A9&n=1&n=2&empty=", {"text": "a b&é", "n": ["1", "2"], "empty": ""}),
        (FORM, b"payload=%7B%22a%22%3A+1%7D", {"a": 1}),
        (FORM, "a=1".encode("utf-8-sig"), {"a": "1"}),
        (FORM, b"payload=plain", {"payload": "plain"}),
        (FORM, b"the disk is full", {"raw": "the disk is full"}),
        (MULTIPART, parts(n="1", text="é\r\n--a"), {"n": "1", "text": "é\r\n--a"}),
        (MULTIPART, parts(payload='{"a": 1}', thumb="x"), {"a": 1, "thumb": "x"}),
        (MULTIPART, parts(n="1")[:-9], {"raw": parts(n="1")[:-9].decode()}),
        (MULTIPART, b"signed\r\n" + parts(n="1"), {"raw": "signed\r\n" + parts(n="1").decode()}),
        (FORM, b"site=shop&a=2&payload=%7B%22a%22%3A+1%7D", {"a": 1, "site": "shop"}),
        (f"{FORM}; charset=iso-8859-1", b"a=%E9", {"a": "é"}),
        ("text/xml", XML.encode(), AS_VALUES | {"raw": XML}),
        ("application/atom+xml", XML.encode("utf-16"), AS_VALUES | {"raw": XML}),
        ("application/xml", XML.encode("utf-8-sig"), AS_VALUES | {"raw": XML}),
        ("text/xml", b"<a>", {"raw": "<a>"}),
        ("text/xml", ENTITY.encode(), {"raw": ENTITY}),
        ("text/plain", b'{"a": 1}', {"raw": '{"a": 1}'}),
        ("application/octet-stream", b"a\xffb", {"raw": "a\ufffdb"}),
    ],
)
def test_a_body_is_json_a_form_or_raw_text(kind, data, value):
    assert parse_body(data, {"content-type": kind}) == value


@pytest.mark.parametrize(
    ("kind", "data", "words"),
    [
        (JSON, b'{"a": 1,\n}', "not valid JSON"),
        (FORM, b'{"a": 1,}', "not valid JSON"),
        (JSON, DEEP.encode(), "levels deep"),
        ("text/xml", b"<a>", "not valid XML"),
        (MULTIPART, parts(n="1")[:-9], "malformed"),
        ("text/plain", b'{"a": 1}', "body_format"),
        (JSON, b'{"a": "caf\xe9"}', "not UTF-8"),
        (FORM, b"a=caf%E9", "not UTF-8"),
        ("text/plain; charset=koi8-r", "да".encode("koi8-r"), "not UTF-8"),
        (JSON, '{"a": "\ufffd"}'.encode("utf-8-sig"), None),
        (FORM, b"the disk is full", None),
        ("text/plain; charset=iso-8859-1", b"caf\xe9", None),
        ("text/xml", b'<?xml version="1.0" encoding="ISO-8859-1"?><a>caf\xe9</a>', None),
        ("image/png", b"\x89PNG", None),
    ],
)
def test_a_body_that_is_not_read_as_meant_says_why(kind, data, words):
    warning = RawBody.of(data, kind).warning
    assert words in warning if words else warning is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("end", [b"", b"\xd8"])
def test_a_large_text_reads_as_a_small_one_does(encoding, end):
    data = ('a "café" \\ 🙂\n\0' * (SMALL // 10)).encode(encoding) + end
    names = with_body({}, RawBody.of(data, "text/plain"))
    text = data.decode(encoding, errors="replace")
    assert render("{{ body.raw }}", names) == text
    assert json.loads(render("{{ body }}", names)) == {"raw": text}
    assert compile_predicate("body.raw LIKE 'a \"café%'").matches(names)


def test_a_large_upload_and_a_large_payload_field_come_out_whole():
    text = "é\r\n--Cu" * (SMALL // 4)
    body = RawBody.of(parts(file=text, payload=json.dumps({"a": text}), last="1"), MULTIPART)
    assert [lookup(body.value, [name]) for name in ("file", "a", "last")] == [text, text, "1"]


def test_large_xml_is_read_across_its_slices():
    text = "é" * MAX_TAG
    value = RawBody.of(f"<a><b>{text}</b><![CDATA[{text}]]>{'<c/>' * 50_000}</a>".encode(), "text/xml").value
    assert value["a"] == {"b": text, "#text": text, "c": [""] * 50_000}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: "<a>" + '<b c=""/>' * (MAX_NODES // 2) + "</a>", "more than 100,000 elements"),
        (lambda: f'<a b="{"c" * 3 * MAX_TAG}"/>', "longer than 1MiB"),
    ],
)
def test_xml_past_its_limits_is_kept_as_text(make, words):
    body = RawBody.of(make().encode(), "text/xml")
    assert words in body.warning and lookup(body.value, ["raw"]) == make() and len(body.value) == 1


@given(st.binary() | st.from_regex(rb'\s*\{\s*"a": 1\.10\}\s*', fullmatch=True))
def test_a_body_comes_back_from_the_store_byte_for_byte(data):
    stored = msgspec.json.encode(Payload(body=RawBody.of(data, JSON)))
    assert bytes(read_payload(stored).body) == data


@pytest.mark.parametrize("padding", [0, SMALL])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_numbers_keep_their_text_and_a_large_body_reads_as_a_small_one(padding, encoding):
    text = '{\n"v": 1.10, "n": null, "in": {"l": [1e3, {"s": "é"}, 2.50, "PAD"], "z": 0.00}}\n'
    body = RawBody.of(text.replace("PAD", "x" * padding).encode(encoding), JSON)
    names = variables(Trigger(slug="a", input={"d": 5}), Payload(body=body, input_name="body"), "webhook", 0)
    template = (
        "{{ body.v }} {{ body.in.l.0 }} {{ body.in.l.1 }} {{ input.in.l.1.s }} {{ input.d }}{{ body.n }}"
    )
    assert render(template, names) == '1.10 1e3 {"s":"é"} é 5'
    assert "\n" not in render("{{ body }}", names)
    for test in ["body.v = 1.1", "body.v > 1", "body.v = '1.10'", "body.v LIKE '%.10'", "body.v IN (1.1, 2)",
                 "body.v AND NOT body.in.z", "body.n IS NULL", "length(body.in.l) = 4", "body.in.l:2.5"]:  # fmt: skip
        assert compile_predicate(test.replace("body.in", "body.`in`")).matches(names), test


def test_a_large_object_of_many_members_is_searched_and_not_opened():
    members = {str(n): [n] for n in range(SMALL // 10)} | {'a"b': "odd"}
    body = RawBody.of(json.dumps({"in": members, "list": list(members)}).encode(), JSON).value
    assert isinstance(body["in"], msgspec.Raw)
    found = {"in.7.0": 7, 'in.a"b': "odd", "in.x": None, "list.3": "3", "list.5000": "5000", "list.x": None}
    assert {path: lookup(body, path.split(".")) for path in found} == found


@given(st.binary(), st.sampled_from([JSON, FORM, ""]))
def test_no_body_is_refused_for_its_content(data, kind):
    parse_body(data, {"content-type": kind})
    assert parse_body(b"x" + data, {"content-type": JSON}).keys() == {"raw"}


@given(
    st.lists(
        st.sampled_from([b"--Cut", b"--", b"\r\n", b"\xff", b"Content-Disposition: form-data", b"; name=a"])
    )
)
def test_no_multipart_body_is_refused_either(pieces):
    assert isinstance(parse_body(b"--Cut\r\n" + b"".join(pieces), {"content-type": MULTIPART}), dict)


@given(st.text(), st.integers(1, 7))
def test_a_forms_payload_decodes_the_same_wherever_it_is_cut(text, size):
    encoded = quote_plus(text).encode()
    chunks = [b"payload=", *(encoded[start : start + size] for start in range(0, len(encoded), size))]
    assert b"".join(form_payload(chunks)) == text.encode()


def test_a_signed_payload_cannot_carry_unsigned_fields_in():
    with pytest.raises(InvalidValue):
        list(form_payload([b"payload=a", b"&payload=b"]))


def test_templates_see_no_credential_and_no_forged_twin_of_a_header():
    hidden = [
        "Authorization",
        "Proxy-Authorization",
        "Cookie",
        "X-Hub-Signature",
        "X-Gitlab-Token",
        "X-Api-Key",
    ]
    pairs = [(name.encode(), b"hidden") for name in [*hidden, "X-Shopify-Hmac-Sha256"]]
    pairs += [(b"X-Real-IP", b"proxy"), (b"X_Real_IP", b"forged"), (b"Forwarded-For", b"forged")]
    pairs += [(b"Via", b"a"), (b"Via", "é".encode())]
    visible = visible_headers(read_headers(pairs), "192.0.2.1")
    assert visible == {"x_real_ip": "proxy", "via": "a, é", "forwarded_for": "192.0.2.1"}


@pytest.mark.parametrize(
    ("peer", "forwarded", "client"),
    [
        ("192.0.2.1", "198.51.100.9", "192.0.2.1"),
        ("127.0.0.1", "", "127.0.0.1"),
        ("127.0.0.1", "198.51.100.9, 192.0.2.1", "192.0.2.1"),
        ("127.0.0.1", "198.51.100.9, 192.0.2.1:4711, 10.1.2.3", "192.0.2.1"),
        ("::ffff:127.0.0.1", "[2001:db8::1]:443", "2001:db8::1"),
        ("127.0.0.1", "192.0.2.1, not an address", "127.0.0.1"),
        (None, "192.0.2.1", "192.0.2.1"),
        (None, "", None),
    ],
)
def test_the_client_is_the_nearest_hop_that_is_not_trusted(peer, forwarded, client):
    assert client_address(peer, {"x-forwarded-for": forwarded}, ("127.0.0.0/8", "10.0.0.0/8")) == client


@pytest.mark.parametrize(("rate", "count", "wait"), [("3/m", 3, 20), ("7/10s", 7, 2), ("1000/s", 1000, 1)])
def test_a_rate_limit_lets_its_count_through_and_says_when_there_is_room_again(rate, count, wait):
    limits, now = RateLimits(), 123456.789
    for _ in range(count):
        limits.spend("a", rate, now)
    with pytest.raises(RateLimited) as refusal:
        limits.spend("a", rate, now)
    assert refusal.value.retry_after == wait
    limits.spend("b", rate, now)
    limits.spend("a", rate, now + wait)
