"""Made-up schedules, and a slow and obvious way to find their slots."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from hypothesis import strategies as st

from triggerd.schedule.cron import parse_cron

CLOCK_CHANGES = [
    (zone, datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp())
    for zone, moment in [
        ("Europe/Berlin", "2026-03-29T01:00"),
        ("Europe/Berlin", "2026-10-25T01:00"),
        ("Europe/Dublin", "2026-10-25T01:00"),
        ("America/Santiago", "2026-04-05T03:00"),  # at midnight
        ("America/Santiago", "2026-09-06T04:00"),
        ("Australia/Lord_Howe", "2026-04-04T15:00"),  # by half an hour
        ("Australia/Lord_Howe", "2026-10-03T15:30"),
        ("Antarctica/Troll", "2026-03-29T01:00"),  # by two hours
        ("Antarctica/Troll", "2026-10-25T01:00"),
        ("Pacific/Apia", "2011-12-30T10:00"),  # by a whole day
    ]
]

minutes = st.sampled_from(["*", "*/20", "*/7", "0", "30", "0,30", "15-45/15", "0-59", "59"])
hours = st.sampled_from(["*", "*/2", "0", "1", "2", "3", "23", "1-3", "0-23", "2,14"])
weekdays = st.sampled_from(["*", "*", "0", "6", "1-5"])
expressions = st.builds("{} {} * * {}".format, minutes, hours, weekdays)
expression_lists = st.lists(expressions, min_size=1, max_size=3).map(tuple)


def slots_by_watching_the_clock(expressions, zone, start, end):
    """Wake each minute, as cron does. It knows only the fields that `expressions` above varies."""

    def selects(cron, wall):
        return (
            wall.minute in cron.minutes
            and wall.hour in cron.hours
            and wall.isoweekday() % 7 in cron.days.weekdays.values
        )

    crons, minute = [parse_cron(expression) for expression in expressions], timedelta(minutes=1)
    slots, latest = [], None
    for instant in range(int(start) // 60 * 60 - 3 * 3600, int(end) + 1, 60):
        wall = datetime.fromtimestamp(instant, ZoneInfo(zone)).replace(tzinfo=None)
        latest = latest or wall
        never_seen = [latest + minute * (step + 1) for step in range((wall - latest) // minute)]
        latest = max(latest, wall)
        fires = any(selects(cron, at) for cron in crons for at in (never_seen if cron.fixed_time else [wall]))
        if fires and instant > start:
            slots.append(instant)
    return slots
