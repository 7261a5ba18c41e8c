"""Filters, orders and pages the list of triggers."""

import heapq
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cmp_to_key
from itertools import islice
from operator import itemgetter
from typing import Any

from triggerd.api.context import Context
from triggerd.api.paging import MAX_PAGE_SIZE, make_token, read_token
from triggerd.api.views import TriggerView
from triggerd.config.spellings import canonical_key
from triggerd.engine.triggers.catalog import Catalog, name_order
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import InvalidRequest, InvalidValue, did_you_mean
from triggerd.model.predicates import compile_predicate
from triggerd.model.requests import ListTriggers
from triggerd.model.text import quoted
from triggerd.model.wire import TriggerJson
from triggerd.store.tables import Tables

FIELDS = frozenset(TriggerJson.__annotations__)
ORDERED_BY = (
    "name", "slug", "type", "status", "agent", "created_by", "defined_in", "created_at", "updated_at",
    "next_run_at", "last_run_at", "last_status", "run_count", "queued", "running", "cost_usd", "cost_today_usd",
)  # fmt: skip
_CHUNK = 250

Order = list[tuple[str, bool]]  # a field, and whether it runs downwards
Position = list[str | float | None]
BY_NAME: Order = [("name", False), ("slug", False)]


def parse_order(text: str) -> Order:
    order = []
    for term in filter(str.strip, text.split(",")):
        name, *direction = term.split()
        field, way = canonical_key(name), " ".join(direction).lower()
        if field not in ORDERED_BY:
            hint = did_you_mean(name, ORDERED_BY) or f" Choose from {', '.join(ORDERED_BY)}."
            raise InvalidRequest(f"order_by: triggers cannot be ordered by {quoted(name)}.{hint}")
        if way not in ("", "asc", "desc"):
            raise InvalidRequest(f"order_by: {quoted(way)} is neither asc nor desc.")
        order.append((field, way == "desc"))
    return [*dict(order).items(), ("slug", False)] if order else BY_NAME


def parse_filter(text: str) -> Callable[[TriggerView], bool]:
    if not text.strip():
        return lambda view: True
    try:
        predicate = compile_predicate(text)
    except InvalidValue as error:
        raise InvalidRequest(f"filter: {error}") from None
    names = {
        name: canonical_key(name) for name in (path.split(".")[0].strip("`") for path in predicate.paths)
    }
    for name, field in names.items():
        if field not in FIELDS:
            hint = did_you_mean(name, FIELDS) or " If it is a value, put it in quotes."
            raise InvalidRequest(f"filter: a trigger has no field {quoted(name)}.{hint}")
    return lambda view: predicate.matches({name: view.field(field) for name, field in names.items()})


def views(
    context: Context, catalog: Catalog, tables: Tables, triggers: Iterable[Trigger], chunk: int = _CHUNK
) -> Iterator[TriggerView]:
    limited, rest = tables.queue.limited_agents(), iter(triggers)
    while some := list(islice(rest, chunk)):
        states = tables.triggers.some(trigger.slug for trigger in some)
        yield from (
            TriggerView(context, catalog, trigger, states.get(trigger.slug), limited) for trigger in some
        )


def without_old_finished(catalog: Catalog, tables: Tables, query: ListTriggers) -> set[str] | None:
    """The slugs that `max_finished` leaves. None if that is all."""
    if (most := query.max_finished) is None:
        return None
    last = tables.triggers.last_over(most + 1, only_present=True)
    if len(last) <= most:
        return None
    dormant = catalog.dormant if query.show_deleted else catalog.faults
    return {*tables.triggers.slugs_not_over(), *(state.slug for state in last[:most]), *dormant}


def page_of_triggers(
    context: Context, tables: Tables, query: ListTriggers, among: Collection[str] | None = None
) -> tuple[list[TriggerJson], str | None]:
    catalog, size = context.engine.catalog, min(query.page_size, MAX_PAGE_SIZE)
    order, matches = parse_order(query.order_by), parse_filter(query.filter)
    signature, key = repr(order), _sort_key(order)
    after = read_token(query.page_token, signature, Position)

    by_name = (
        catalog.by_name if among is None else sorted(filter(None, map(catalog.find, among)), key=name_order)
    )

    def selected(triggers: Iterable[Trigger], chunk: int) -> Iterator[TriggerView]:
        shown = (
            trigger for trigger in triggers if query.show_deleted or not catalog.deleted_at(trigger.slug)
        )
        return filter(matches, views(context, catalog, tables, shown, chunk))

    if order == BY_NAME:  # already sorted, so only as many are looked at as it takes to fill the page
        start = 0
        if after is not None:
            start = bisect_right(by_name, key(after), key=lambda t: key([*name_order(t)]))
        page = list(
            islice(selected(islice(by_name, start, None), _CHUNK if query.filter else size + 1), size + 1)
        )
    else:
        keyed = [(key(_position(view, order)), view) for view in selected(by_name, _CHUNK)]
        later = [pair for pair in keyed if after is None or pair[0] > key(after)]
        page = [view for _, view in heapq.nsmallest(size + 1, later, key=itemgetter(0))]
    token = make_token(signature, _position(page[size - 1], order)) if len(page) > size else None
    return [view.as_json() for view in page[:size]], token


def _position(view: TriggerView, order: Order) -> Position:
    values = [view.field(field) for field, _ in order]
    return [value.casefold() if isinstance(value, str) else value for value in values]


def _sort_key(order: Order) -> Callable[[Position], Any]:
    def compare(left: Position, right: Position) -> int:
        for one, other, (_, downwards) in zip(left, right, order, strict=False):
            if one == other:
                continue
            if one is None or other is None:
                return 1 if one is None else -1  # last, whichever way
            before = (isinstance(one, str), one) < (isinstance(other, str), other)
            return -1 if before != downwards else 1
        return 0

    return cmp_to_key(compare)
