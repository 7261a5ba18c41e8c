"""Short ways to write the rules of a hooks file."""

from tests.harness import SECRET


def parameter(place, **more):
    source, _, name = place.partition(":")
    return {"source": source, "name": name, **more}


def signed(secret=SECRET, header="X-Hub-Signature-256", digest="sha256"):
    rule = {"type": f"payload-hmac-{digest}", "secret": secret, "parameter": parameter(f"header:{header}")}
    return {"match": rule}


def equals(place, value):
    return {"match": {"type": "value", "value": value, "parameter": parameter(place)}}


def like(place, regex):
    return {"match": {"type": "regex", "regex": regex, "parameter": parameter(place)}}


def within(ranges):
    return {"match": {"type": "ip-whitelist", "ip-range": ranges}}
