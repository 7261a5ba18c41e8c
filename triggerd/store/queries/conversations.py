"""The conversations that triggers have, and those whose files a runner has yet to remove."""

import os
from typing import NamedTuple

from triggerd.store.queries.table import Table

_TRIGGERS = "triggers INDEXED BY triggers_with_conversations"
_IDLE = "conversations INDEXED BY conversations_idle"


class Conversation(NamedTuple):
    id: int
    trigger_id: int | None  # None once it is forgotten
    key: str
    name: str
    branch: str | None
    answered: int
    idle_since: float | None
    worker: str | None


_SELECT = f"SELECT {', '.join(Conversation._fields)} FROM conversations"


class Conversations(Table):
    def _one(self, clause: str, *values: object) -> Conversation | None:
        row = self.db.execute(f"{_SELECT} {clause}", values).fetchone()
        return Conversation(*row) if row else None

    def get(self, conversation_id: int) -> Conversation | None:
        return self._one("WHERE id = ?", conversation_id)

    def find(self, trigger_id: int, key: str) -> Conversation | None:
        return self._one(
            "INDEXED BY one_conversation_per_key WHERE trigger_id = ? AND key = ?", trigger_id, key
        )

    def begin(self, trigger_id: int, key: str) -> int:
        query = "INSERT INTO conversations (trigger_id, key, name) VALUES (?, ?, ?)"
        return self.db.execute(query, (trigger_id, key, os.urandom(12).hex())).lastrowid or 0

    def amend(self, conversation_id: int, **changes: object) -> None:
        assignments = ", ".join(f"{name} = ?" for name in changes)
        query = f"UPDATE conversations SET {assignments} WHERE id = ?"
        self.db.execute(query, (*changes.values(), conversation_id))

    def follow(self, conversation_id: int, thread: str) -> None:
        self.db.execute("INSERT OR IGNORE INTO threads VALUES (?, ?)", (thread, conversation_id))

    def followers(self, thread: str, now: float) -> set[str]:
        """The slugs of the triggers that have a conversation going in the thread."""
        query = """SELECT slug FROM threads CROSS JOIN conversations ON conversations.id = conversation_id
                   CROSS JOIN triggers ON triggers.id = trigger_id
                   WHERE thread = ? AND present AND (idle_since IS NULL OR idle_since > ? - conversation_idle)"""
        return {slug for (slug,) in self.db.execute(query, (thread, now))}

    def count_by_trigger(self) -> dict[int | None, int]:
        query = "SELECT trigger_id, count(*) FROM conversations INDEXED BY one_conversation_per_key GROUP BY trigger_id"
        return dict(self.db.execute(query))

    def held_up(self, before: float, limit: int) -> list[tuple[int, int, float]]:
        """Each one's id, how many of its runs wait for their turn, and since when; the longest wait first."""
        query = """SELECT conversation_id, count(*), min(created_at) AS since FROM runs
                   INDEXED BY runs_open_in_conversation
                   WHERE conversation_id IS NOT NULL AND finished_at IS NULL AND behind
                   GROUP BY conversation_id HAVING since <= ? ORDER BY since LIMIT ?"""
        return self.db.execute(query, (before, limit)).fetchall()

    def move(self, conversation: Conversation, worker: str | None) -> Conversation:
        """Under a new name, so that the files that it leaves behind are not taken up if it comes back."""
        moved = conversation._replace(worker=worker, name=os.urandom(12).hex())
        self.amend(moved.id, worker=moved.worker, name=moved.name)
        if conversation.worker or conversation.answered:
            query = "INSERT INTO conversations (trigger_id, key, name) VALUES (NULL, ?, ?)"
            self.db.execute(query, (conversation.key, conversation.name))
        return moved

    def next_expiry(self) -> float | None:
        query = f"""SELECT min(conversation_idle + (
                        SELECT min(idle_since) FROM {_IDLE} WHERE trigger_id = triggers.id AND idle_since IS NOT NULL
                    )) FROM {_TRIGGERS} WHERE conversation_idle IS NOT NULL"""
        expiry: float | None = self.db.execute(query).fetchone()[0]
        return expiry

    def expire(self, now: float, limit: int) -> None:
        self.db.execute(
            f"""UPDATE conversations SET trigger_id = NULL WHERE id IN (
                    SELECT conversations.id FROM {_TRIGGERS} CROSS JOIN {_IDLE} WHERE conversation_idle IS NOT NULL
                    AND trigger_id = triggers.id AND idle_since <= ? - conversation_idle LIMIT ?)""",
            (now, limit),
        )

    def forgotten(self, limit: int) -> list[str]:
        """Their names."""
        query = "SELECT name FROM conversations INDEXED BY one_conversation_per_key WHERE trigger_id IS NULL LIMIT ?"
        return [name for (name,) in self.db.execute(query, (limit,))]

    def delete(self, names: list[str]) -> None:
        query = "DELETE FROM conversations INDEXED BY one_conversation_per_key WHERE trigger_id IS NULL AND name = ?"
        self.db.executemany(query, [(name,) for name in names])
