"""Triggers that were made through the API."""

from typing import Any, NamedTuple

from triggerd.store.queries.table import Table, decode, encode


class Definition(NamedTuple):
    keys: dict[str, Any]
    deleted_at: float | None = None


class Definitions(Table):
    def all(self) -> dict[str, Definition]:
        rows = self.db.execute("SELECT slug, keys, deleted_at FROM definitions")
        return {slug: Definition(decode(keys), deleted_at) for slug, keys, deleted_at in rows}

    def put(self, slug: str, definition: Definition) -> None:
        self.db.execute(
            "INSERT OR REPLACE INTO definitions VALUES (?, CAST(? AS TEXT), ?)",
            (slug, encode(definition.keys), definition.deleted_at),
        )

    def purge(self, slug: str) -> None:
        self.db.execute("DELETE FROM definitions WHERE slug = ?", (slug,))
