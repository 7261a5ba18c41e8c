"""The recent past and the near future of some triggers, coarse enough to draw."""

from itertools import islice, takewhile

from triggerd.api.context import Context
from triggerd.api.routing import Routes
from triggerd.api.views import maybe_iso
from triggerd.model import requests, wire
from triggerd.model.errors import InvalidRequest
from triggerd.model.state import status_of
from triggerd.model.times import iso, iso_slot
from triggerd.schedule.upcoming import upcoming
from triggerd.store.tables import Tables

routes = Routes()

MAX_LANES = 100


@routes.add("GET", "/api/timeline", role="read")
async def timeline(context: Context, query: requests.Timeline) -> wire.TimelineAnswer:
    """Past runs and coming slots, a lane for each trigger."""
    slugs = list(dict.fromkeys(filter(None, map(str.strip, query.triggers.split(",")))))
    if len(slugs) > MAX_LANES:
        raise InvalidRequest(f"triggers: name at most {MAX_LANES}.")
    now, span, triggers = context.engine.now(), query.hours * 3600, context.engine.triggers
    bucket = span / query.buckets

    def lane(tables: Tables, slug: str) -> wire.LaneJson:
        trigger, state, slots = triggers.get(slug), tables.triggers.get(slug), []
        if trigger and state and trigger.is_schedule and status_of(trigger, state) == "active":
            coming = takewhile(
                lambda due: due <= now + span, upcoming(trigger, state.anchor, now, apart=bucket * 0.99)
            )
            slots = list(islice(coming, trigger.run_limit and trigger.run_limit - state.counted_runs))
        marks: list[wire.MarkJson] = [
            {
                "run_id": m.run_id,
                "status": m.status,
                "count": m.runs,
                "start": iso(m.start),
                "end": maybe_iso(m.end),
            }
            for m in tables.history.marks(slug, now - span, now + span, bucket)
        ]
        return {"trigger": slug, "marks": marks, "slots": list(map(iso_slot, slots))}

    lanes = await context.engine.db.read(lambda tables: [lane(tables, slug) for slug in slugs])
    return {"since": iso(now - span), "now": iso(now), "until": iso(now + span), "lanes": lanes}
