"""`next`: when a schedule will fire."""

import re
import time
from datetime import tzinfo

import click

from ctl.arguments import Slug
from ctl.display.clock import full_time, moment, relative
from ctl.display.spans import BOLD, DIM, Span
from ctl.session import Session, command
from triggerd.client import ApiError, NoDaemon
from triggerd.config.loader import ConfigError, load_config
from triggerd.config.locations import NoConfig, find_config
from triggerd.model.definitions.trigger import SLUG_PATTERN
from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.text import quoted
from triggerd.model.times import iso, iso_slot, parse_time
from triggerd.schedule.schedules import Schedule, check_cron, cron_schedule, schedule_of
from triggerd.schedule.words import describe, describe_cron
from triggerd.schedule.zones import find_zone

Slots = tuple[str, tzinfo, list[str]]  # the schedule in words, the zone to show it in, and its times


# An expression that is empty, or starts with "-", is a wrong expression and not wrong usage.
@command("next", context_settings={"ignore_unknown_options": True, "allow_extra_args": True})
@click.argument(
    "schedule", metavar="EXPR|SLUG", shell_complete=Slug("next_run_at IS NOT NULL").shell_complete
)
@click.option("--timezone", metavar="ZONE", help="The zone of EXPR (UTC if not given), or to show SLUG in.")
@click.option("--after", metavar="ISO", help="Count from this time instead of now.")
@click.option(
    "-n",
    "--count",
    type=click.IntRange(1, 1000),
    default=5,
    metavar="COUNT",
    help="How many; 5 if not given.",
)
def next_slots(session: Session, schedule: str, timezone: str | None, after: str | None, count: int) -> None:
    """Show when a cron expression or a trigger fires next.

    Quote an expression. For a slug the daemon is asked; without one, the config is read.

    \b
      triggerctl next "30 2 * * MON-FRI" --timezone Europe/Berlin
    """
    if extra := click.get_current_context().args:
        if options := [word for word in extra if word.startswith("-")]:
            raise click.UsageError(f"No such option: {quoted(options[0])}")
        raise click.UsageError('Put the whole expression in quotes, as in: triggerctl next "30 2 * * *"')
    if re.fullmatch(SLUG_PATTERN, schedule := schedule.strip()):
        try:
            words, zone, slots = _from_daemon(session, schedule, timezone, after, count)
        except (NoDaemon, ApiError) as error:
            if isinstance(error, ApiError) and error.status != 404:
                raise
            words, zone, slots = _from_config(session, schedule, timezone, after, count, error)
    else:
        zone = find_zone(timezone or "UTC")
        start = _start(after, zone)
        check_cron(schedule, zone.key, min(start, time.time()))
        slots = _slots(cron_schedule((schedule,), zone.key), start, count)
        words = describe_cron(schedule)
    if session.as_json({"next": slots}):
        return
    session.out.say(Span(words, BOLD), Span(f"  ({zone})", DIM) if slots else ": no times ahead.")
    differs = any(moment(slot).utcoffset() != moment(slot, zone).utcoffset() for slot in slots)
    for slot in slots:
        here = f"{moment(slot):%a %H:%M %Z} here, " if differs else ""
        session.out.line(f"  {full_time(slot, zone)}  ", Span(here + relative(slot), DIM))


def _from_daemon(session: Session, slug: str, timezone: str | None, after: str | None, count: int) -> Slots:
    trigger = session.client.get_trigger(slug)
    zone = find_zone(timezone or trigger["timezone"])
    start = iso(_start(after, zone)) if after else ""
    slots = session.client.next_slots(slug, after=start, count=count)
    if trigger["status"] != "active":
        session.err.say(f"{slug} is {trigger['status']}, so it does not fire for now.")
    return trigger["when"], zone, slots


def _from_config(
    session: Session, slug: str, timezone: str | None, after: str | None, count: int, absence: Exception
) -> Slots:
    refusal = absence if isinstance(absence, ApiError) else None
    unknown = f"{quoted(slug)} is not a cron expression (quote all of its fields), and no daemon is running"
    try:
        config = load_config(find_config(session.config))
    except (NoConfig, ConfigError) as error:
        raise refusal or InvalidValue(f"{unknown} to know it as a slug.\n{error}") from None
    if slug not in config.triggers:
        if problem := next((problem for problem in config.errors if problem.slug == slug), None):
            raise InvalidValue(str(problem))
        hint = did_you_mean(slug, config.triggers)
        raise refusal or InvalidValue(f"{unknown}; nor is it a trigger in {config.path}.{hint}")
    trigger = config.triggers[slug]
    session.err.say(Span(f"From {config.path}; no running daemon has it.", DIM))
    zone = find_zone(timezone or trigger.zone)
    if not trigger.is_schedule:
        raise InvalidValue(f"{quoted(slug)} is a {trigger.type} trigger, so it has no schedule.")
    start = _start(after, zone)
    return describe(trigger), zone, _slots(schedule_of(trigger, start), start, count)


def _start(after: str | None, zone: tzinfo) -> float:
    try:
        return parse_time(after, zone) if after else time.time()
    except InvalidValue as error:
        raise InvalidValue(f"--after: {error}") from None


def _slots(schedule: Schedule, after: float, count: int) -> list[str]:
    slots: list[str] = []
    while len(slots) < count and (slot := schedule.next_after(after)) is not None:
        slots.append(iso_slot(after := slot))
    return slots
