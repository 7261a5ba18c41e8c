"""A crontab's `MAILTO` as notifiers: one for each address, so that a bad one holds up no other."""

import re
from urllib.parse import quote

from ctl.importers.result import Imported, unused
from triggerd.model.text import quoted

EVENTS = ["output", "failure", "recovery"]
MAX_ADDRESSES = 20

_ADDRESS = re.compile(r"[\w.+%=-]{1,64}(@[\w.-]{1,255})?", re.ASCII)


class Mail:
    def __init__(self, imported: Imported) -> None:
        self.recipients: list[str] | None = None  # as notifiers' names; None until there is a MAILTO
        self._imported = imported
        self._names: dict[str, str] = {}  # by address
        self._places: dict[str, str] = {}
        self._taken: set[str] = set()

    def set(self, place: str, value: str) -> None:
        addresses = [word.strip("<>") for word in re.split(r"[,\s]+", value) if word]
        for address in addresses[:MAX_ADDRESSES]:
            if not _ADDRESS.fullmatch(address):
                self._imported.note(place, f"MAILTO: {quoted(address)} is no mail address, and is left out")
        if len(addresses) > MAX_ADDRESSES:
            self._imported.note(place, f"MAILTO: only its first {MAX_ADDRESSES} addresses are kept")
        good = dict.fromkeys(filter(_ADDRESS.fullmatch, addresses[:MAX_ADDRESSES]))
        self.recipients = [self._name(place, address) for address in good] if good or not addresses else None

    def _name(self, place: str, address: str) -> str:
        if address not in self._names:
            words = re.sub("[^a-z0-9]+", "-", address.lower())[:80].strip("-")
            name = self._names[address] = unused(f"mail-{words}", self._taken, "-")
            self._places[name] = place
        return self._names[address]

    def define(self, sender: str | None) -> None:
        """The notifiers that a job has just come to use, each with a note of the secret that it needs."""
        for address, name in self._names.items():
            if name in (self.recipients or ()) and name not in self._imported.notifiers:
                secret = f"{name.upper().replace('-', '_')}_URL"
                self._imported.notifiers[name] = {"url_env": secret}
                url = f"mailto://localhost?from={_in_url(sender or 'triggerd')}&to={_in_url(address)}"
                self._imported.note(
                    self._places[name],
                    f"MAILTO becomes the notifier {name}. For this host's mail server, add {secret}='{url}' "
                    f"to env_file, and try it with `triggerctl notify {name}`",
                )


def _in_url(address: str) -> str:
    return quote(address if "@" in address else f"{address}@localhost", safe="@", errors="replace")
