"""The real CLIs with a new HOME, dummy keys, and a scripted model as their only provider."""

import json
import os
import socket
import threading

import pytest
import tomli_w

from tests.agents.scripted_model import ScriptedModel
from tests.runner.repositories import NO_GIT_CONFIG

PRESETS = ("claude", "codex", "gemini", "opencode")


def script(*calls, **keys):
    """The words in a prompt that tell the scripted model what to do."""
    return "MOCK" + json.dumps({"calls": calls, **keys}, separators=(", ", ": ")).replace("}}", "} }")


class Box:
    """`env` is the whole environment for a CLI, or for a daemon that starts them."""

    def __init__(self, folder):
        if "AGENT_CLIS" not in os.environ or can_leave_loopback():
            pytest.skip("needs the real CLIs and a network of its own: make test-agents")
        self.home = folder / "home"
        self.model = ScriptedModel()
        threading.Thread(target=self.model.serve_forever, args=(0.05,), daemon=True).start()
        url = self.model.url
        (folder / "tmp").mkdir()  # codex's sandbox breaks if its home is inside TMPDIR
        self.env = NO_GIT_CONFIG | {
            "HOME": str(self.home),
            "TMPDIR": str(folder / "tmp"),
            "PATH": f"{os.environ['AGENT_CLIS']}/bin:{os.environ['PATH']}",
            "LANG": "C.UTF-8",
            "SHELL": "/bin/bash",
            "ANTHROPIC_BASE_URL": url,
            "GOOGLE_GEMINI_BASE_URL": url,
            **dict.fromkeys(("ANTHROPIC_API_KEY", "CODEX_API_KEY", "GEMINI_API_KEY"), "dummy"),
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
            "DISABLE_TELEMETRY": "1",
            "DISABLE_AUTOUPDATER": "1",
            "OPENCODE_DISABLE_AUTOUPDATE": "1",
            "OPENCODE_DISABLE_MODELS_FETCH": "1",
            "OPENCODE_DISABLE_LSP_DOWNLOAD": "1",
            "OPENCODE_DISABLE_DEFAULT_PLUGINS": "1",
            "npm_config_offline": "true",
        }
        self._settings = {
            "claude": (".claude/settings.json", {}),
            "codex": (".codex/config.toml", {
                "model": "gpt-5.1",
                "model_provider": "scripted",
                "check_for_update_on_startup": False,
                "analytics": {"enabled": False},
                "model_providers": {
                    "scripted": {"name": "scripted", "base_url": f"{url}/v1", "env_key": "CODEX_API_KEY"}
                },
            }),
            "gemini": (".gemini/settings.json", {
                "security": {"auth": {"selectedType": "gemini-api-key"}},
                "privacy": {"usageStatisticsEnabled": False},
                "telemetry": {"enabled": False},
                "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
            }),
            "opencode": (".config/opencode/opencode.json", {
                "model": "anthropic/claude-sonnet-4-5",
                "share": "disabled",
                "enabled_providers": ["anthropic"],
                "provider": {"anthropic": {"options": {"baseURL": f"{url}/v1"}}},
            }),
        }  # fmt: skip
        for preset in PRESETS:
            self.configure(preset)

    def configure(self, preset, **settings):
        """Write the user's own settings of a CLI, with these top-level keys added."""
        name, own = self._settings[preset]
        self.write(name, (tomli_w if name.endswith(".toml") else json).dumps(own | settings))

    def write(self, name, text):
        (self.home / name).parent.mkdir(parents=True, exist_ok=True)
        (self.home / name).write_text(text)

    def close(self):
        self.model.shutdown()
        self.model.server_close()


def can_leave_loopback():
    """Some kernels put idle tunnel devices into each new namespace, so it is the routes that count."""
    with open("/proc/net/route") as routes:
        if len(routes.readlines()) > 1:
            return True
    tunnels = (
        "lo",
        "tunl0",
        "sit0",
        "ip6tnl0",
        "gre0",
        "gretap0",
        "erspan0",
        "ip_vti0",
        "ip6_vti0",
        "ip6gre0",
    )
    return any(name not in tunnels for _, name in socket.if_nameindex())
