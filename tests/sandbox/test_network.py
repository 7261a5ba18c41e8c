import pytest

from tests.fuzz.targets.proxy import exchange
from triggerd.model.definitions.sandbox import SandboxKeys, may_connect, parse_destination
from triggerd.model.errors import InvalidValue

PUBLIC = "93.184.216.34"  # only ever handed to the pure rule
CLOSED = [
    "127.0.0.1", "127.9.9.9", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.169.254", "100.100.100.200",
    "192.0.0.192", "224.0.0.1", "255.255.255.255", "::1", "::", "fe80::1", "fe80::1%eth0", "fd00:ec2::254", "fec0::1",
    "ff02::1", "::ffff:127.0.0.1", "::127.0.0.1", "64:ff9b::a00:1", "2002:7f00:1::",
]  # fmt: skip


def allows(hosts, wanted, address):
    listed = [parse_destination(host, wildcards=True) for host in hosts.split()]
    return may_connect(listed, parse_destination(wanted), address)


def test_no_name_opens_an_address_that_is_not_public():
    assert [address for address in CLOSED if allows("example.com *", "example.com:443", address)] == []


@pytest.mark.parametrize(
    ("hosts", "wanted", "address", "expected"),
    [
        ("example.com", "EXAMPLE.com.:8443", PUBLIC, True),
        ("example.com", "example.com:443", "2606:2800::1", True),
        ("example.com:443", "example.com:80", PUBLIC, False),
        ("example.com", "www.example.com:443", PUBLIC, False),
        ("example.com", f"{PUBLIC}:443", PUBLIC, False),
        ("*.example.com", "a.b.example.com:443", PUBLIC, True),
        ("*.example.com", "example.com:443", PUBLIC, False),
        ("*.example.com", "badexample.com:443", PUBLIC, False),
        ("*", "10.0.0.5:80", "10.0.0.5", False),
        ("10.0.0.5", "10.0.0.5:80", "10.0.0.5", True),
        ("[0::1]:80", "[::1]:80", "::1", True),
        ("10.0.0.5", "db.example.com:80", "10.0.0.5", False),
        ("db.example.com 10.0.0.5:80", "db.example.com:80", "10.0.0.5", True),
        ("db.example.com 10.0.0.5:80", "db.example.com:22", "10.0.0.5", False),
    ],
)
def test_the_rule(hosts, wanted, address, expected):
    assert allows(hosts, wanted, address) is expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "https://a.com",
        "a.com/x",
        "a.com:0",
        "a.com:70000",
        "a*.com",
        "me@a.com",
        "2130706433",
        "0x7f000001",
        "[2001:db8::1%\x1b]",
        "2001:db8::1%]",
    ],
)
def test_what_is_no_host_is_refused(text):
    with pytest.raises(InvalidValue):
        parse_destination(text, wildcards=True)


@pytest.mark.parametrize("line_end", [b"\n", b"\r"])
async def test_a_header_cannot_hide_a_second_host_from_the_proxy(line_end):
    request = b"GET http://example.org/ HTTP/1.1\r\nA: b%bHost: other\r\n\r\n" % line_end
    answer, _, reached = await exchange("2001:db8::1", [request])
    assert answer.startswith(b"HTTP/1.1 400") and b"CR LF" in answer and not reached


async def test_a_long_bad_request_does_not_hold_the_proxy_up():
    """Trying each place at which its host could end would outlast the test's time limit."""
    answer, *_ = await exchange("", [b"GET http://%b x\r\n\r\n" % (b"a" * 10**6)])
    assert answer.startswith(b"HTTP/1.1 400")


async def test_the_network_is_all_or_nothing(rig, servers):
    command = f"curl -sS http://{servers[0].address}/"
    assert (await rig.run(command, sandbox=SandboxKeys())).status == "failed"
    assert (await rig.run(command, sandbox=SandboxKeys(network=True))).summary == "hello"
    assert len(servers[0].seen) == 1


@pytest.mark.parametrize("how", ["", "--proxytunnel"])
async def test_a_list_is_enforced_from_outside(rig, servers, how):
    listed, other = servers
    named = f"localhost:{other.server_port}"
    script = f"""
        curl -s {how} http://{other.address}/; curl -s {how} http://{named}/
        curl -s --noproxy '*' http://{listed.address}/direct
        head -c 3000000 /dev/zero | curl -s {how} -H Expect: --data-binary @- 'http://{listed.address}/a?b' | wc -c
    """
    outcome = await rig.run(script, sandbox=SandboxKeys(network=(listed.address, named)))
    assert (outcome.summary, listed.seen, other.seen) == ("3000000", [f"{listed.address} /a?b"], [])
    first, second = rig.warnings
    assert f"{other.address}: it is not in" in first and f"{named}: its address" in second
