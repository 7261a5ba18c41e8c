"""The secrets that a webhook or a connection accepts."""

import secrets
import string
from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple

from triggerd.engine.triggers.catalog import InForce
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import SecretUnset
from triggerd.model.schemes import scheme_of
from triggerd.model.state import TriggerState, origin_of
from triggerd.store.queries.secrets import Minted
from triggerd.store.tables import Transaction


class Keys(NamedTuple):
    secrets: tuple[str, ...]
    hashes: tuple[str, ...]  # SHA-256 of bearer tokens, in hex


def new_secret() -> str:
    """Safe to paste anywhere, and also valid base64, as Standard Webhooks needs."""
    return "whsec_" + "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(44))


def _row(owner: Trigger | Connection) -> str:
    return f"{origin_of(owner)}:{owner.slug}" if isinstance(owner, Trigger) else f"connection:{owner.name}"


class Keyring:
    def __init__(self, in_force: InForce, minted: dict[str, Minted]) -> None:
        self._in_force = in_force
        self._minted = minted

    def of(self, owner: Trigger | Connection) -> Keys:
        plain = self._in_force.catalog.secrets.configured(owner)
        hashes: tuple[str, ...] = (owner.secret_hash.lower(),) if owner.secret_hash else ()
        if owner.pending and (minted := self._minted.get(_row(owner))):
            if minted.secret:
                plain += (minted.secret,)
            elif scheme_of(owner).is_token:
                hashes += (minted.hash,)
        if plain or hashes:
            return Keys(plain, hashes)
        name = owner.slug if isinstance(owner, Trigger) else owner.name
        if owner.pending:
            raise SecretUnset(f"'{name}' has no secret yet; mint one with `triggerctl secret {name}`.")
        source = " or ".join(owner.secret_env) or "its secret_file"
        raise SecretUnset(f"The secret of '{name}' ({source}) is unset or empty; set it, then reload.")

    def problem(self, owner: Trigger | Connection) -> str | None:
        try:
            self.of(owner)
        except SecretUnset as error:
            return error.message
        return None

    def keep(self, tx: Transaction, owner: Trigger | Connection, secret: str) -> None:
        minted = Minted(None if scheme_of(owner).is_token else secret, sha256(secret.encode()).hexdigest())
        tx.secrets.put(_row(owner), minted)
        tx.after_commit(self._minted.__setitem__, _row(owner), minted)

    def forget(self, tx: Transaction, state: TriggerState) -> None:
        self._drop(tx, f"{state.origin}:{state.slug}")

    def forget_unwanted(self, tx: Transaction, owners: Iterable[Trigger | Connection]) -> None:
        """Of those that no longer say `pending`. If one says so again, the old secret must not come back."""
        if minted := tx.secrets.all():
            for row in minted.keys() & {_row(owner) for owner in owners if not owner.pending}:
                self._drop(tx, row)

    def _drop(self, tx: Transaction, row: str) -> None:
        tx.secrets.purge(row)
        tx.after_commit(self._minted.pop, row, None)
