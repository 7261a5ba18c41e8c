"""What is remembered about each trigger. A slug stands for the one that holds it now."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from triggerd.model.state import Origin, TriggerState
from triggerd.model.vocabulary import FAILURES, Status
from triggerd.store.queries.table import LISTED, Table, decode, decode_output, encode, one_of

_SELECT = f"SELECT {', '.join(TriggerState.__struct_fields__)} FROM triggers"


class Version(Struct, frozen=True):
    """What the store needs to know of a definition."""

    slug: str
    origin: Origin
    fingerprint: bytes
    timing: bytes
    run_limit: int | None
    lane: str
    zone: str
    replies_to: str | None
    on_success: str | None
    conversation_idle: float | None


class Total(NamedTuple):
    trigger: str
    status: Status
    reason: str
    runs: int


class Sums(NamedTuple):
    """Over all triggers."""

    runs: int
    cost_usd: float
    failures: int
    skips: int


class Previous(NamedTuple):
    """Of the last run that completed. The output may be large, so whoever needs it decodes it."""

    summary: str | None = None
    output: bytes | None = None

    def as_variables(self) -> dict[str, Any]:
        return {"summary": self.summary, "output": decode_output(self.output)}


class Triggers(Table):
    # A row is wide, and one that was just read is often asked for again: it holds until anything is written.
    _last_read: TriggerState | None = None
    _changes_then = 0

    def _states(self, clause: str, *values: object) -> list[TriggerState]:
        states = [TriggerState(*row) for row in self.db.execute(f"{_SELECT} {clause}", values)]
        if states:
            self._last_read, self._changes_then = states[0], self.db.total_changes
        return states

    def get(self, slug: str) -> TriggerState | None:
        return next(iter(self._states("WHERE slug = ? AND holds_slug", slug)), None)

    def by_id(self, trigger_id: int) -> TriggerState:
        """A trigger's row lasts as long as any of its runs."""
        if (
            (last := self._last_read)
            and last.id == trigger_id
            and self.db.total_changes == self._changes_then
        ):
            return last
        return self._states("WHERE id = ?", trigger_id)[0]

    def by_ids(self, trigger_ids: Iterable[int]) -> list[TriggerState]:
        return self._states(f"WHERE id IN {LISTED}", encode(list(trigger_ids)))

    def all(self) -> list[TriggerState]:
        return self._states("")

    def not_over(self) -> list[TriggerState]:
        return self._states("INDEXED BY triggers_by_over_since WHERE over_since IS NULL")

    def progress_of_not_over(self) -> list[TriggerState]:
        """Only the fields that decide a status and the next slot, which are read in a third of the time."""
        query = """SELECT slug, id, holds_slug, present, paused, anchor, cursor, fired, counted_runs, waiting, running
                   FROM triggers INDEXED BY triggers_by_over_since WHERE over_since IS NULL"""
        return [
            TriggerState(
                slug, id, holds_slug=holds, present=present, paused=paused, anchor=anchor, cursor=cursor,
                fired=fired, counted_runs=counted, waiting=waiting, running=running,
            )
            for slug, id, holds, present, paused, anchor, cursor, fired, counted, waiting, running
            in self.db.execute(query)
        ]  # fmt: skip

    def slugs_not_over(self, origins: Iterable[Origin] = ("file", "api")) -> list[str]:
        query = f"""SELECT json_group_array(slug) FROM triggers INDEXED BY triggers_by_over_since
                    WHERE over_since IS NULL AND present AND origin IN {one_of(origins)}"""
        return list(decode(self.db.execute(query).fetchone()[0]))

    def last_over(self, limit: int, *, only_present: bool = False) -> list[TriggerState]:
        clause = """INDEXED BY triggers_by_over_since WHERE over_since IS NOT NULL AND present >= ?
                    ORDER BY over_since DESC, id DESC LIMIT ?"""
        return self._states(clause, only_present, limit)

    def mark_over(self, trigger_ids: Iterable[int], now: float) -> None:
        self.db.execute(
            f"UPDATE triggers SET over_since = ? WHERE id IN {LISTED} AND NOT waiting AND NOT running",
            (now, encode(list(trigger_ids))),
        )

    def with_runs_in_line(self) -> list[TriggerState]:
        return self._states("INDEXED BY triggers_in_turn WHERE in_line > 0")

    def with_cost_since(self, day: str) -> list[TriggerState]:
        return self._states("WHERE day_cost AND day >= ?", day)

    def some(self, slugs: Iterable[str]) -> dict[str, TriggerState]:
        states = self._states(f"WHERE slug IN {LISTED} AND holds_slug", encode(list(slugs)))
        return {state.slug: state for state in states}

    def named(self, slug: str) -> list[TriggerState]:
        """Also those that had the slug before."""
        return self._states("WHERE slug = ?", slug)

    def follow_ups(self, sponsor_id: int) -> list[TriggerState]:
        """Less those that are deleted or marked as over, of which there may be very many."""
        clause = "INDEXED BY follow_ups_pending WHERE sponsor_id = ? AND present AND over_since IS NULL"
        return self._states(clause, sponsor_id)

    def old_follow_ups(self, sponsor_id: int, keep: int, limit: int) -> list[str]:
        """Of those that are over or deleted, some that are not among the newest."""
        query = """SELECT slug FROM triggers WHERE NOT waiting AND NOT running AND id IN (
                       SELECT id FROM triggers INDEXED BY follow_ups_over
                       WHERE sponsor_id = ? AND (over_since IS NOT NULL OR NOT present) AND NOT purging
                       ORDER BY id DESC LIMIT ? OFFSET ?)"""
        return [slug for (slug,) in self.db.execute(query, (sponsor_id, limit, keep))]

    def count_made_by(self, run_id: int) -> int:
        return int(
            self.db.execute("SELECT count(*) FROM triggers WHERE made_by = ?", (run_id,)).fetchone()[0]
        )

    def present(self) -> dict[str, bytes]:
        """Their fingerprints, by slug."""
        return dict(self.db.execute("SELECT slug, fingerprint FROM triggers WHERE present"))

    def retired_with_waiting_runs(self) -> list[TriggerState]:
        return self._states("WHERE NOT present AND waiting")

    def with_history(self) -> list[int]:
        query = "SELECT id FROM triggers WHERE kept OR kept_skipped OR purging"
        return [trigger_id for (trigger_id,) in self.db.execute(query)]

    def ahead_of(self, instant: float) -> list[TriggerState]:
        return self._states("WHERE present AND cursor > ?", instant)

    def note_correction(self, now: float, ran_after: float) -> None:
        self.db.execute(
            "UPDATE triggers SET corrected_at = ? WHERE last_run_at > ? AND corrected_at IS NULL",
            (now, ran_after),
        )

    def assign_origins(self, in_files: Iterable[str], with_own_secret: Iterable[str]) -> None:
        """Format 1 did not say whose a slug was if the API had defined it, since a file may have too.

        Where the file's trigger has a secret of its own, a minted one can only be the API's.
        """
        self.db.execute(
            f"""UPDATE secrets SET owner = 'api:' || substr(owner, 9)
                WHERE owner LIKE 'trigger:%' AND substr(owner, 9) IN {LISTED}""",
            (encode(list(with_own_secret)),),
        )
        self.db.execute(
            f"UPDATE triggers SET origin = iif(slug IN {LISTED}, 'file', 'api') WHERE origin IS NULL",
            (encode(list(in_files)),),
        )
        self.db.execute(
            """UPDATE secrets SET owner = coalesce((SELECT origin || ':' || slug FROM triggers
               WHERE slug = substr(owner, 9) AND holds_slug), owner) WHERE owner LIKE 'trigger:%'"""
        )

    def put(self, versions: Sequence[Version], now: float) -> None:
        """A schedule that is new, edited, back again or no longer used up counts from now."""
        for origin in {version.origin for version in versions}:
            self.db.execute(
                f"UPDATE triggers SET holds_slug = 0, present = 0 WHERE slug IN {LISTED} AND origin <> ?",
                (encode([version.slug for version in versions if version.origin == origin]), origin),
            )
        self.db.executemany(
            """INSERT INTO triggers (slug, origin, fingerprint, timing, run_limit, lane, zone, replies_to, on_success,
                   conversation_idle, created_at, updated_at, anchor, cursor)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?11, ?11, ?11)
               ON CONFLICT (slug, origin) WHERE NOT purging DO UPDATE SET
                   anchor = iif(present AND timing = ?4, anchor, ?11),
                   cursor = iif(present AND timing = ?4 AND (counted_runs >= run_limit) IS NOT 1, cursor, ?11),
                   fired = iif(timing = ?4, fired, NULL),
                   present = 1, holds_slug = 1, key_warning = NULL, fingerprint = ?3, timing = ?4, run_limit = ?5,
                   over_since = NULL, lane = ?6, zone = ?7, replies_to = ?8, on_success = ?9,
                   updated_at = iif(present AND fingerprint = x'', updated_at, ?11),  -- an upgrade is no edit
                   conversation_idle = coalesce(?10, conversation_idle)
               WHERE NOT present OR fingerprint <> ?3""",
            ((*astuple(version), now) for version in versions),
        )

    def retire(self, slug: str, now: float) -> None:
        self.db.execute(
            """UPDATE triggers SET present = 0, updated_at = ?1,
                   over_since = iif(waiting OR running, NULL, coalesce(over_since, ?1))
               WHERE slug = ?2 AND present""",
            (now, slug),
        )

    def amend(self, trigger_id: int, **changes: object) -> None:
        assignments = ", ".join(f"{name} = ?" for name in changes)
        self.db.execute(f"UPDATE triggers SET {assignments} WHERE id = ?", (*changes.values(), trigger_id))

    def purge(self, trigger_id: int) -> None:
        self.db.execute("DELETE FROM triggers WHERE id = ?", (trigger_id,))
        self.db.execute("UPDATE conversations SET trigger_id = NULL WHERE trigger_id = ?", (trigger_id,))
        for table in ("totals", "last_completed", "changes", "dedupe", "alerts"):
            self.db.execute(f"DELETE FROM {table} WHERE trigger_id = ?", (trigger_id,))

    def pause(self, slug: str, why: str) -> bool:
        query = "UPDATE triggers SET paused = ? WHERE slug = ? AND holds_slug AND paused IS NULL"
        return self.db.execute(query, (why, slug)).rowcount > 0

    def resume(self, slug: str) -> bool:
        query = """UPDATE triggers SET paused = NULL, failures_in_row = 0
                   WHERE slug = ? AND holds_slug AND paused IS NOT NULL"""
        return self.db.execute(query, (slug,)).rowcount > 0

    def in_turn(
        self,
        after: tuple[int, str],
        closed_lanes: Iterable[str],
        limit: int,
        only_lanes: list[str] | None = None,
    ) -> list[TriggerState]:
        """Triggers with a run that may be able to start, the one that was served longest ago first."""
        clause = f"""INDEXED BY triggers_in_turn WHERE in_line > 0 AND present AND (turn, slug) > (?, ?)
                     AND lane NOT IN {LISTED} {"" if only_lanes is None else f"AND lane IN {LISTED}"}
                     AND (paused IS NULL OR EXISTS (
                         SELECT 1 FROM runs INDEXED BY runs_in_line_by_hand
                         WHERE trigger_id = triggers.id AND place IS NOT NULL AND NOT behind
                         AND source IN ('manual', 'replay')))
                     ORDER BY turn, slug LIMIT ?"""
        lanes = [encode(list(each)) for each in (closed_lanes, only_lanes) if each is not None]
        return self._states(clause, *after, *lanes, limit)

    def last_turn(self) -> int:
        return int(self.db.execute("SELECT coalesce(max(turn), 0) FROM triggers").fetchone()[0])

    def charge(self, state: TriggerState, now: float, *, runs: int = 0, cost: float = 0) -> None:
        """To its own totals, and to the day's budget of its sponsor if it has one."""
        payer = next(iter(self.by_ids([state.sponsor_id])), state) if state.sponsor_id else state
        if payer is not state:
            query = "UPDATE triggers SET run_count = run_count + ?, cost_usd = cost_usd + ? WHERE id = ?"
            self.db.execute(query, (runs, cost, state.id))
        self.db.execute(
            """UPDATE triggers SET day_runs = max(0, iif(day = ?2, day_runs, 0) + ?3), run_count = run_count + ?3 * ?5,
               day_cost = max(0, iif(day = ?2, day_cost, 0) + ?4), cost_usd = cost_usd + ?4 * ?5,
               day = ?2 WHERE id = ?1""",
            (payer.id, payer.budget_day(now), runs, cost, payer is state),
        )

    def previous(self, slug: str) -> Previous:
        query = """SELECT summary, output FROM last_completed
                   WHERE trigger_id = (SELECT id FROM triggers WHERE slug = ? AND holds_slug)"""
        return Previous(*self.db.execute(query, (slug,)).fetchone() or ())

    def totals(self, trigger_ids: Iterable[int]) -> list[Total]:
        query = f"""SELECT slug, status, reason, count FROM totals JOIN triggers ON id = trigger_id
                    WHERE trigger_id IN {LISTED} AND NOT purging"""
        return [Total(*row) for row in self.db.execute(query, (encode(list(trigger_ids)),))]

    def sums(self) -> Sums:
        started = "SELECT coalesce(sum(run_count), 0), total(cost_usd) FROM triggers"
        ended = f"""SELECT coalesce(sum(count * (status <> 'skipped')), 0),
                           coalesce(sum(count * (status = 'skipped')), 0)
                    FROM totals JOIN triggers ON id = trigger_id
                    WHERE status IN {one_of([*FAILURES, "skipped"])} AND NOT purging"""
        return Sums(*self.db.execute(f"SELECT * FROM ({started}), ({ended})").fetchone())
