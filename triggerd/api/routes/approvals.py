"""Routes by which a person decides on the runs that wait for approval."""

from functools import partial

from triggerd.api.access.callers import comes_from_a_run
from triggerd.api.context import Context
from triggerd.api.paging import make_token, read_token
from triggerd.api.routes.runs import Position
from triggerd.api.routing import Routes, caller
from triggerd.api.views import run_detail, show_run
from triggerd.model import requests, wire
from triggerd.model.errors import PermissionDenied
from triggerd.store.queries.history import MAX_PAGE_BYTES
from triggerd.store.tables import Tables

routes = Routes()

MAX_PAGE_SIZE = 100


@routes.add("GET", "/api/approvals", role="read", when_disabled=True)
async def list_approvals(context: Context, query: requests.Page) -> wire.ApprovalsAnswer:
    """List the runs that wait for approval, oldest first, each with what it would run."""
    return await context.engine.db.read(partial(_page, context, query))


def _page(context: Context, query: requests.Page, tables: Tables) -> wire.ApprovalsAnswer:
    position, size = read_token(query.page_token, "approvals", Position), min(query.page_size, MAX_PAGE_SIZE)
    shown: list[wire.RunDetailJson] = []
    weight = 0
    for run in tables.queue.awaiting_approval(position.id if position else 0, size + 1):
        if len(shown) == size or weight > MAX_PAGE_BYTES:
            return {"runs": shown, "next_page_token": make_token("approvals", Position(shown[-1]["id"]))}
        shown.append(run_detail(tables, context.engine, run))
        weight += run.size
    return {"runs": shown, "next_page_token": None}


@routes.add("POST", "/api/runs/<run_id>/approve", role="operate")
async def approve_run(context: Context, run_id: int, body: requests.Approve) -> wire.RunAnswer:
    """Let a run that waits for approval go on."""
    await context.engine.decisions.approve(run_id, _person(), body.version)
    return {"run": await show_run(context, run_id)}


@routes.add("POST", "/api/runs/<run_id>/reject", role="operate", when_disabled=True)
async def reject_run(context: Context, run_id: int, body: requests.Reject) -> wire.RunAnswer:
    """Skip a run that waits for approval."""
    await context.engine.decisions.reject(run_id, _person(), body.message)
    return {"run": await show_run(context, run_id)}


def _person() -> str:
    if comes_from_a_run():
        raise PermissionDenied("approval: only a person decides, and this request comes from a run.")
    return caller().name
