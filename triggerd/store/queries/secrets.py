"""Secrets that the daemon minted."""

from typing import NamedTuple

from triggerd.store.queries.table import Table


class Minted(NamedTuple):
    secret: str | None  # None for a bearer token
    hash: str


class MintedSecrets(Table):
    def all(self) -> dict[str, Minted]:
        return {
            row[0]: Minted(*row[1:]) for row in self.db.execute("SELECT owner, secret, hash FROM secrets")
        }

    def put(self, owner: str, minted: Minted) -> None:
        self.db.execute("INSERT OR REPLACE INTO secrets VALUES (?, ?, ?)", (owner, *minted))

    def purge(self, owner: str) -> None:
        self.db.execute("DELETE FROM secrets WHERE owner = ?", (owner,))
