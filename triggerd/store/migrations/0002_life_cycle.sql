-- Format 2: a trigger has an id, a queued run says what it waits for, and errands become the outbox.
-- The SQL triggers now only count. What a transition means is decided in engine/runs/transitions.py.

DROP TRIGGER run_queued;
DROP TRIGGER run_moved;
DROP TRIGGER run_skipped;
DROP TRIGGER run_ended;
DROP TRIGGER run_pruned;
DROP VIEW endings;

-- A slug is only a name. A trigger that is purged, and one from the other origin that takes the slug
-- over, are different rows, so nothing passes from one to the next.
ALTER TABLE triggers RENAME TO old_triggers;

CREATE TABLE triggers (
    id              INTEGER PRIMARY KEY,
    slug            TEXT NOT NULL,
    origin          TEXT,                        -- 'file' or 'api'; NULL until a daemon has seen the config
    holds_slug      INTEGER NOT NULL DEFAULT 1,  -- it is the one that the slug now means
    present         INTEGER NOT NULL DEFAULT 1,  -- 0 once it is removed or deleted
    purging         INTEGER NOT NULL DEFAULT 0,  -- it goes for good once its last run has
    fingerprint     BLOB NOT NULL DEFAULT x'',   -- of the whole definition
    timing          BLOB NOT NULL,               -- of the keys that decide its slots, or its one commit
    created_at      REAL NOT NULL,
    updated_at      REAL NOT NULL,
    -- Of the definition, for a run that ends while it is gone or does not load.
    zone            TEXT NOT NULL DEFAULT 'UTC',
    replies_to      TEXT,                        -- a connection
    on_success      TEXT,
    conversation_idle REAL,                      -- NULL if it never had conversations
    -- Of a follow-up, which is a schedule that a run made.
    sponsor_id      INTEGER,                     -- the trigger that began it, whose budgets it uses
    made_by         INTEGER,                     -- the run
    over_since      REAL,                        -- when it was found finished or gone, with no run open
    paused          TEXT,                        -- why; NULL while it is not
    anchor          REAL NOT NULL,               -- when this timing was first seen
    cursor          REAL NOT NULL,               -- every slot up to here is dealt with
    last_slot       REAL,                        -- the newest that was admitted
    fired           BLOB,                        -- JSON: [first, last] of each unbroken stretch of fired slots
    corrected_at    REAL,                        -- when the cursor last followed a clock that was set back
    boot_id         TEXT,                        -- of the last boot for which @reboot fired
    run_limit       INTEGER,
    lane            TEXT NOT NULL,               -- shared by triggers that wait for one agent in one way
    turn            INTEGER NOT NULL DEFAULT 0,  -- the lowest is served first
    day             TEXT,
    day_runs        INTEGER NOT NULL DEFAULT 0,
    day_cost        REAL NOT NULL DEFAULT 0,
    run_count       INTEGER NOT NULL DEFAULT 0,
    cost_usd        REAL NOT NULL DEFAULT 0,
    failures_in_row INTEGER NOT NULL DEFAULT 0,
    duplicates      INTEGER NOT NULL DEFAULT 0,
    key_warning     TEXT,                        -- what the last fire lacked for dedupe_key or debounce_key
    -- The SQL triggers below keep the rest, so that nothing ever has to count runs.
    admitted_at     REAL,
    counted_runs    INTEGER NOT NULL DEFAULT 0,
    waiting         INTEGER NOT NULL DEFAULT 0,
    waiting_bytes   INTEGER NOT NULL DEFAULT 0,
    in_line         INTEGER NOT NULL DEFAULT 0,
    promised        INTEGER NOT NULL DEFAULT 0,  -- in line and never started, so not yet in the day's runs
    running         INTEGER NOT NULL DEFAULT 0,
    last_run_at     REAL,
    last_status     TEXT,
    last_success_at REAL,
    skips_in_row    INTEGER NOT NULL DEFAULT 0,
    recent          TEXT NOT NULL DEFAULT '',    -- a letter for each of the last outcomes
    last_ending     INTEGER NOT NULL DEFAULT 0,
    kept            INTEGER NOT NULL DEFAULT 0,
    kept_skipped    INTEGER NOT NULL DEFAULT 0
);

INSERT INTO triggers (
    slug, origin, holds_slug, present, purging, timing, created_at, updated_at, paused, anchor, cursor, last_slot,
    run_limit, lane, turn, day, day_runs, day_cost, run_count, cost_usd, failures_in_row, admitted_at, counted_runs,
    waiting, waiting_bytes, in_line, running, last_run_at, last_status, last_success_at, skips_in_row, recent, kept,
    kept_skipped
) SELECT
    slug, CASE WHEN slug NOT IN (SELECT slug FROM definitions) THEN 'file' WHEN NOT present THEN 'api' END,
    NOT purging, present, purging, timing, created_at, updated_at, paused, anchor, cursor, last_slot,
    run_limit, lane, turn, day, day_runs, day_cost, run_count, cost_usd, failures_in_row, admitted_at, counted_runs,
    waiting, waiting_bytes, in_line, running, last_run_at, last_status, last_success_at, skips_in_row, recent, kept,
    kept_skipped
FROM old_triggers;

DROP TABLE old_triggers;

CREATE INDEX triggers_by_slug ON triggers (slug);
CREATE UNIQUE INDEX one_trigger_holds_a_slug ON triggers (slug) WHERE holds_slug;
CREATE UNIQUE INDEX one_trigger_per_origin ON triggers (slug, origin) WHERE NOT purging;
CREATE INDEX triggers_by_over_since ON triggers (over_since);
CREATE INDEX follow_ups_pending ON triggers (sponsor_id)
    WHERE sponsor_id IS NOT NULL AND present AND over_since IS NULL;
CREATE INDEX follow_ups_over ON triggers (sponsor_id)
    WHERE sponsor_id IS NOT NULL AND (over_since IS NOT NULL OR NOT present) AND NOT purging;
CREATE INDEX follow_ups_of_run ON triggers (made_by) WHERE made_by IS NOT NULL;
CREATE INDEX triggers_in_turn ON triggers (turn, slug, lane, paused) WHERE in_line > 0;

-- An owner is now 'file:SLUG', 'api:SLUG' or 'connection:NAME'. 'trigger:SLUG' waits for its origin.
UPDATE secrets SET owner = coalesce((SELECT origin || ':' || slug FROM triggers WHERE slug = substr(owner, 9)), owner)
    WHERE owner LIKE 'trigger:%';

ALTER TABLE runs ADD COLUMN trigger_id INTEGER NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN waiting_for TEXT;                      -- while it has a not_before
ALTER TABLE runs ADD COLUMN caller TEXT;                           -- who fired it, as proved
ALTER TABLE runs ADD COLUMN cancelled_by TEXT;
ALTER TABLE runs ADD COLUMN starts INTEGER NOT NULL DEFAULT 0;     -- more than attempts: some use up no retry
ALTER TABLE runs ADD COLUMN ending INTEGER;                        -- orders a trigger's endings, whatever the clock did
ALTER TABLE runs ADD COLUMN exempt INTEGER NOT NULL DEFAULT 0;     -- from max_runs: it is for an earlier sha
ALTER TABLE runs ADD COLUMN tied INTEGER NOT NULL DEFAULT 0;       -- its parent's present attempt asked to wait for it
ALTER TABLE runs ADD COLUMN replaces INTEGER NOT NULL DEFAULT 0;   -- it has yet to cancel a running run
ALTER TABLE runs ADD COLUMN gate_only INTEGER NOT NULL DEFAULT 0;  -- this start only asks the gate, and holds no slot
ALTER TABLE runs ADD COLUMN superseded_by INTEGER;                 -- a newer run, so this one is not tried again
ALTER TABLE runs ADD COLUMN limited_since REAL;                    -- when a provider's limit first held it up
ALTER TABLE runs ADD COLUMN limited_agent TEXT;
ALTER TABLE runs ADD COLUMN limit_resets_at REAL;                  -- as its provider said, even past limit_wait
ALTER TABLE runs ADD COLUMN start_cost REAL;                       -- what this start has added to cost_usd
ALTER TABLE runs ADD COLUMN start_tokens INTEGER;
ALTER TABLE runs ADD COLUMN peak_memory INTEGER;                   -- bytes
ALTER TABLE runs ADD COLUMN cpu_seconds REAL;
ALTER TABLE runs ADD COLUMN needs_approval INTEGER NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN approved_version TEXT;                 -- of the definition that was approved
ALTER TABLE runs ADD COLUMN decided_by TEXT;
ALTER TABLE runs ADD COLUMN decided_at REAL;
ALTER TABLE runs ADD COLUMN pull_request_url TEXT;
ALTER TABLE runs ADD COLUMN session_id TEXT;
ALTER TABLE runs ADD COLUMN pool TEXT;                             -- of its latest start, as is the worker
ALTER TABLE runs ADD COLUMN worker TEXT;
ALTER TABLE runs ADD COLUMN conversation_id INTEGER;
ALTER TABLE runs ADD COLUMN conversation TEXT;                     -- its key
ALTER TABLE runs ADD COLUMN behind INTEGER NOT NULL DEFAULT 0;     -- an earlier run of that has yet to end
ALTER TABLE runs ADD COLUMN warnings BLOB;                         -- JSON

DROP INDEX runs_in_line;
DROP INDEX runs_in_line_by_hand;
DROP INDEX runs_debounced;

UPDATE runs SET
    trigger_id = coalesce((SELECT id FROM triggers WHERE slug = runs.trigger), 0),
    starts = iif(started_at IS NULL, 0, attempt - (status = 'queued')),
    ending = CAST(finished_at * 1000 AS INTEGER),
    tied = awaited_by IS NOT NULL AND awaited_by IS parent_id,
    waiting_for = CASE WHEN not_before IS NULL THEN NULL WHEN attempt > 1 THEN 'retry'
        WHEN debounce_key IS NOT NULL THEN 'debounce' ELSE 'delay' END;

CREATE INDEX runs_in_line ON runs (trigger_id, place) WHERE place IS NOT NULL;
CREATE INDEX runs_free_to_start ON runs (trigger_id, place) WHERE place IS NOT NULL AND NOT behind;
CREATE INDEX runs_in_line_by_hand ON runs (trigger_id, place)
    WHERE place IS NOT NULL AND NOT behind AND source IN ('manual', 'replay');
CREATE INDEX runs_debounced ON runs (trigger_id, debounce_key) WHERE debounce_key IS NOT NULL;
CREATE INDEX runs_replacing ON runs (id) WHERE replaces;
CREATE INDEX runs_limited ON runs (limited_agent) WHERE waiting_for = 'rate_limit';
CREATE INDEX runs_awaiting_approval ON runs (id, trigger_id) WHERE waiting_for = 'approval';
CREATE INDEX runs_approved ON runs (id) WHERE approved_version IS NOT NULL AND place IS NOT NULL;
CREATE INDEX runs_by_ending ON runs (trigger_id, status, ending) WHERE ending IS NOT NULL;
CREATE INDEX runs_on_timeline ON runs (trigger_id, status, finished_at, started_at, created_at)
    WHERE finished_at IS NOT NULL;

UPDATE triggers SET
    promised = (SELECT count(*) FROM runs INDEXED BY runs_in_line
                WHERE trigger_id = triggers.id AND place IS NOT NULL AND starts = 0),
    last_ending = coalesce((SELECT max(ending) FROM runs INDEXED BY runs_by_ending
                            WHERE trigger_id = triggers.id AND ending IS NOT NULL), 0);

ALTER TABLE dedupe RENAME TO old_dedupe;

CREATE TABLE dedupe (
    trigger_id    INTEGER NOT NULL,
    key           BLOB NOT NULL,
    kind          TEXT NOT NULL,     -- 'id' or 'template'; 'either' where format 1 did not say
    covers_skips  INTEGER NOT NULL,  -- 0 if a run that is skipped gives it back
    run_id        INTEGER NOT NULL,
    created_at    REAL NOT NULL,
    expires_at    REAL NOT NULL,
    pruned_status TEXT,              -- how the run ended, once history no longer has it
    CONSTRAINT one_run_per_delivery PRIMARY KEY (trigger_id, key, kind)
) WITHOUT ROWID;

INSERT INTO dedupe SELECT
    triggers.id, key, 'either', key IS NOT (SELECT dedupe_key FROM runs WHERE id = run_id),
    run_id, old_dedupe.created_at, expires_at, pruned_status
FROM old_dedupe JOIN triggers ON slug = trigger;

DROP TABLE old_dedupe;

CREATE INDEX dedupe_by_expiry ON dedupe (expires_at);
CREATE INDEX dedupe_of_run ON dedupe (run_id);

-- Calls that triggerd owes to other services, committed with what caused them.
DROP INDEX errands_in_order;
ALTER TABLE errands RENAME TO outbox;
ALTER TABLE outbox RENAME COLUMN connection TO destination;  -- 'connection:NAME'
ALTER TABLE outbox ADD COLUMN error TEXT;                    -- why the last try failed
UPDATE outbox SET destination = 'connection:' || destination;
CREATE INDEX outbox_in_order ON outbox (destination, kind);

CREATE TABLE changes (
    id         INTEGER PRIMARY KEY,
    trigger_id INTEGER NOT NULL,
    at         REAL NOT NULL,
    change     TEXT NOT NULL,
    caller     TEXT NOT NULL
);

CREATE INDEX changes_of_trigger ON changes (trigger_id);

-- These two outlive pruned history.
ALTER TABLE totals RENAME TO old_totals;

CREATE TABLE totals (
    trigger_id INTEGER NOT NULL,
    status     TEXT NOT NULL,
    reason     TEXT NOT NULL,
    count      INTEGER NOT NULL,
    PRIMARY KEY (trigger_id, status, reason)
) WITHOUT ROWID;

INSERT INTO totals SELECT id, status, reason, count FROM old_totals JOIN triggers ON slug = trigger;
DROP TABLE old_totals;

ALTER TABLE last_completed RENAME TO old_last_completed;

CREATE TABLE last_completed (
    trigger_id INTEGER PRIMARY KEY,
    summary    TEXT,
    output     BLOB  -- JSON
);

INSERT INTO last_completed SELECT id, summary, output FROM old_last_completed JOIN triggers ON slug = trigger;
DROP TABLE old_last_completed;

CREATE TRIGGER run_queued AFTER INSERT ON runs WHEN NEW.status = 'queued' BEGIN
    UPDATE triggers SET
        waiting = waiting + 1,
        waiting_bytes = waiting_bytes + NEW.size,
        in_line = in_line + (NEW.place IS NOT NULL),
        promised = promised + (NEW.place IS NOT NULL),
        counted_runs = counted_runs + NEW.counted,
        admitted_at = iif(NEW.counted, NEW.due_at, admitted_at)
    WHERE id = NEW.trigger_id;
END;

CREATE TRIGGER run_revives_trigger AFTER INSERT ON runs
    WHEN (SELECT over_since FROM triggers WHERE id = NEW.trigger_id) IS NOT NULL BEGIN
    UPDATE triggers SET over_since = NULL WHERE id = NEW.trigger_id;
END;

CREATE TRIGGER run_moved AFTER UPDATE OF status, place ON runs BEGIN
    UPDATE triggers SET
        waiting = waiting + (NEW.status = 'queued') - (OLD.status = 'queued'),
        waiting_bytes = waiting_bytes + NEW.size * ((NEW.status = 'queued') - (OLD.status = 'queued')),
        in_line = in_line + (NEW.place IS NOT NULL) - (OLD.place IS NOT NULL),
        promised = promised + (NEW.place IS NOT NULL AND NEW.starts = 0) - (OLD.place IS NOT NULL AND OLD.starts = 0),
        running = running + (NEW.status = 'running') - (OLD.status = 'running'),
        counted_runs = max(0, counted_runs + NEW.counted - OLD.counted),
        admitted_at = iif(NEW.counted > OLD.counted, NEW.due_at, admitted_at),
        last_run_at = iif(NEW.status = 'running', NEW.started_at, last_run_at)
    WHERE id = NEW.trigger_id;
END;

-- A run ends by being inserted (skipped) or by being updated; both go through this view.
CREATE VIEW endings (trigger_id, status, reason, finished_at, ending) AS SELECT NULL, NULL, NULL, NULL, NULL WHERE 0;

CREATE TRIGGER count_ending INSTEAD OF INSERT ON endings BEGIN
    INSERT INTO totals VALUES (NEW.trigger_id, NEW.status, coalesce(NEW.reason, ''), 1)
        ON CONFLICT (trigger_id, status, reason) DO UPDATE SET count = count + 1;
    UPDATE triggers SET
        last_ending = NEW.ending,
        kept = kept + (NEW.status <> 'skipped'),
        kept_skipped = kept_skipped + (NEW.status = 'skipped'),
        last_status = iif(NEW.status = 'skipped', last_status, NEW.status),
        last_success_at = iif(NEW.status = 'completed', NEW.finished_at, last_success_at),
        skips_in_row = iif(NEW.status = 'skipped', skips_in_row + 1, 0),
        -- Skips in a row show as one, so that they never push out the real outcomes.
        recent = iif(NEW.status = 'skipped' AND recent LIKE '%s', recent,
            substr(recent || iif(NEW.status = 'cancelled', 'x', substr(NEW.status, 1, 1)), -20))
    WHERE id = NEW.trigger_id;
END;

CREATE TRIGGER run_skipped AFTER INSERT ON runs WHEN NEW.status = 'skipped' BEGIN
    INSERT INTO endings VALUES (NEW.trigger_id, NEW.status, NEW.reason, NEW.finished_at, NEW.ending);
END;

CREATE TRIGGER run_ended AFTER UPDATE OF status ON runs WHEN NEW.status NOT IN ('queued', 'running') BEGIN
    INSERT INTO endings VALUES (NEW.trigger_id, NEW.status, NEW.reason, NEW.finished_at, NEW.ending);
    INSERT OR REPLACE INTO last_completed SELECT NEW.trigger_id, NEW.summary, NEW.output WHERE NEW.status = 'completed';
END;

CREATE TRIGGER run_pruned AFTER DELETE ON runs BEGIN
    DELETE FROM payloads WHERE run_id = OLD.id;
    DELETE FROM notes WHERE run_id = OLD.id;
    UPDATE dedupe SET pruned_status = OLD.status WHERE run_id = OLD.id;
    UPDATE triggers SET kept = kept - (OLD.status <> 'skipped'), kept_skipped = kept_skipped - (OLD.status = 'skipped')
        WHERE id = OLD.trigger_id;
END;

-- Its runs may be pruned while it lasts, and may outlast it.
CREATE TABLE conversations (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    trigger_id INTEGER,        -- NULL once it is forgotten. The row then stays until a runner has removed its files
    key        TEXT NOT NULL,
    name       TEXT NOT NULL,  -- by which runners know it; random, as a restored database gives ids out again
    branch     TEXT,
    answered   INTEGER NOT NULL DEFAULT 0,  -- one of its runs has completed
    worker     TEXT,           -- that has its files; NULL for this host
    idle_since REAL            -- NULL while one of its runs has yet to end
);

CREATE UNIQUE INDEX one_conversation_per_key ON conversations (trigger_id, key);
CREATE INDEX conversations_idle ON conversations (trigger_id, idle_since) WHERE idle_since IS NOT NULL;
CREATE INDEX triggers_with_conversations ON triggers (conversation_idle) WHERE conversation_idle IS NOT NULL;
CREATE INDEX runs_of_conversation ON runs (conversation_id) WHERE conversation_id IS NOT NULL;
CREATE INDEX runs_open_in_conversation ON runs (conversation_id, behind)
    WHERE conversation_id IS NOT NULL AND finished_at IS NULL;

-- The threads, as in Slack, whose later messages continue a conversation.
CREATE TABLE threads (
    thread          TEXT NOT NULL,
    conversation_id INTEGER NOT NULL,
    PRIMARY KEY (thread, conversation_id)
) WITHOUT ROWID;

CREATE INDEX threads_of_conversation ON threads (conversation_id);

CREATE TRIGGER conversation_deleted AFTER DELETE ON conversations BEGIN
    DELETE FROM threads WHERE conversation_id = OLD.id;
END;

-- A running run whose runner can outlive the daemon.
CREATE TABLE assignments (
    run_id INTEGER PRIMARY KEY,
    link TEXT NOT NULL,
    runner TEXT NOT NULL,
    order_id TEXT NOT NULL,
    reported INTEGER NOT NULL DEFAULT 0,  -- the number of the last report that is stored
    request INTEGER,                      -- its latest request for a child, and that child
    child_id INTEGER
);

-- An order that a worker was given up on. What it still reports is added to what these say was booked.
CREATE TABLE abandoned (
    run_id   INTEGER NOT NULL,
    order_id TEXT NOT NULL,
    attempt  INTEGER NOT NULL,
    reported INTEGER NOT NULL,
    cost_usd REAL,
    tokens   INTEGER,
    PRIMARY KEY (run_id, order_id)
) WITHOUT ROWID;

CREATE TRIGGER abandoned_pruned AFTER DELETE ON runs WHEN OLD.pool IS NOT NULL BEGIN
    DELETE FROM abandoned WHERE run_id = OLD.id;
END;

-- One row. A broker's streams bear it, which keeps out a daemon with another database.
CREATE TABLE identity (id TEXT NOT NULL);
INSERT INTO identity VALUES (lower(hex(randomblob(12))));

-- A large payload is empty in its row, and is the parts of its upload in the order of their ids.
ALTER TABLE payloads ADD COLUMN upload INTEGER;
CREATE INDEX payloads_by_upload ON payloads (upload) WHERE upload IS NOT NULL;

CREATE TABLE payload_parts (
    id     INTEGER PRIMARY KEY,
    upload INTEGER NOT NULL,
    data   BLOB NOT NULL
);
CREATE INDEX parts_of_upload ON payload_parts (upload);

CREATE TRIGGER payload_pruned AFTER DELETE ON payloads WHEN OLD.upload IS NOT NULL BEGIN
    DELETE FROM payload_parts WHERE upload = OLD.upload;
END;

-- What people have been told is wrong, so that neither a restart nor the next failure tells them again.
CREATE TABLE alerts (
    trigger_id INTEGER NOT NULL,  -- 0 for the daemon's own troubles
    topic      TEXT NOT NULL,
    since      REAL NOT NULL,
    told_at    REAL NOT NULL,
    detail     TEXT NOT NULL,
    PRIMARY KEY (trigger_id, topic)
) WITHOUT ROWID;

-- What must outlast the run or the delivery that it came of, such as the comment that a later review edits.
CREATE TABLE memos (
    key        TEXT PRIMARY KEY,
    value      BLOB NOT NULL,  -- JSON
    expires_at REAL
) WITHOUT ROWID;
CREATE INDEX memos_by_expiry ON memos (expires_at);
