"""A crontab or a hooks file: what is printed for it loads as a config, with each trigger that was counted."""

import json
import tempfile
import tomllib
from functools import partial
from pathlib import Path

from ctl.importers.crontab import import_crontab
from ctl.importers.webhook import import_webhook
from tests.fuzz.inputs import JSON_WORDS, joined, parts
from triggerd.config.loader import load_config
from triggerd.config.text import decode
from triggerd.model.errors import InvalidValue

SAMPLES = Path(__file__).parents[2] / "ctl" / "importers"
IMPORTERS = {
    b"user": partial(import_crontab, zone="UTC"),
    b"system": partial(import_crontab, zone="Europe/Berlin", system=True),
    b"percent": partial(import_crontab, zone="UTC", user="root", keep_percent=True),
}


def match(kind, source, name, **keys):
    return {"match": {"type": kind, "parameter": {"source": source, "name": name}, **keys}}


RULES = [
    match("payload-hmac-sha256", "header", "X-Signature", secret='{{ getenv "KEY" | js }}'),
    match("regex", "payload", "ref", regex=r"^refs/(heads|tags)/v[0-9]{1,2}\.[^a-c]+$"),
    {
        "or": [
            match("value", "url", "a", value="7"),
            {"not": match("ip-whitelist", "", "", **{"ip-range": "10.0.0.0/9"})},
        ]
    },
]
HOOK = {
    "id": "a",
    "execute-command": "run.sh",
    "command-working-directory": "/srv",
    "http-methods": ["GET"],
    "pass-environment-to-command": [{"source": "header", "name": "X-A", "envname": "A.b"}],
    "pass-file-to-command": [{"source": "payload", "name": "payload.a", "base64decode": True}],
    "parse-parameters-as-json": [{"source": "payload", "name": "payload"}],
}
SEEDS = [
    joined("user", (SAMPLES / "crontab").read_bytes()),
    joined(
        "system", "MAILTO=a@b.c, d\nRANDOM_DELAY=5\nSHELL=/bin/bash\n# Nightly\n0 3 * * * root cat%a\\%b\n"
    ),
    joined("percent", "CRON_TZ=Asia/Tokyo\nA='b'\n@reboot cd /a && python -m b.c\n0 0 3 * * * * date +%F\n"),
    joined("hooks", (SAMPLES / "hooks.yaml").read_bytes()),
    joined("hooks", json.dumps(json.loads((SAMPLES / "hooks.json").read_text()))),
    joined("hooks", json.dumps([HOOK | {"trigger-rule": {"and": RULES}}])),
    joined("hooks", "- &a {id: 1.0, execute-command: !!str x}\n- {<<: *a, id: y}\n"),
]
WORDS = [
    *[
        *JSON_WORDS,
        "{{ body }}",
        "{{",
        "HOME=",
        "PATH=",
        "MAILFROM=",
        "MAILTO=",
        "@daily ",
        "~",
        "\\%",
        b"\xe9",
    ],
    *[
        "entire-payload",
        "raw-request-body",
        "string",
        "request",
        "Authorization",
        "token",
        "(?:",
        "{2,}",
        "\\\\d",
    ],
    *(f"!!{tag} " for tag in ("int", "float", "bool", "binary", "timestamp", "set", "omap", "pairs", "null")),
    *["0x", "0o", "0b", ".inf", "? ", "*a", "&a "],
]


def check(data):
    kind, content = parts(data, 2)
    try:
        imported = IMPORTERS.get(kind, import_webhook)(decode(content, keep_undecoded=True))
    except InvalidValue:
        return False
    if not imported.triggers:
        return False
    toml = imported.toml()
    assert tomllib.loads(toml)["triggers"] == json.loads(json.dumps(imported.triggers))
    with tempfile.NamedTemporaryFile(suffix=".toml") as file:
        file.write(toml.encode())
        file.flush()
        config = load_config(file.name)
    assert not config.errors, config.errors
    assert len(config.triggers) == len(imported.triggers)
    return True
