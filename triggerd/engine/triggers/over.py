"""A trigger is over once it is finished or gone, and its last run has ended.

One-shots pile up, so what is done often looks only at the triggers that are not marked as over. The mark may come
a little late. An edit or a new run takes it off.
"""

from collections.abc import Iterable

from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.state import TriggerState, status_of
from triggerd.store.tables import Transaction


def newly_over(catalog: Catalog, states: Iterable[TriggerState]) -> list[int]:
    def is_over(state: TriggerState) -> bool:
        trigger = catalog.triggers.get(state.slug)
        return not state.present or (trigger is not None and status_of(trigger, state) == "finished")

    return [
        state.id
        for state in states
        if state.over_since is None and not (state.waiting or state.running) and is_over(state)
    ]


def mark_those_over(tx: Transaction, catalog: Catalog, states: Iterable[TriggerState]) -> None:
    if trigger_ids := newly_over(catalog, states):
        tx.triggers.mark_over(trigger_ids, tx.now)
