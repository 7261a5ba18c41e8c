-- Times are seconds since the epoch. Columns that hold JSON say so.

-- What triggerd remembers about each slug, wherever it is defined.
CREATE TABLE triggers (
    slug            TEXT PRIMARY KEY,
    present         INTEGER NOT NULL DEFAULT 1,  -- 0 once it is removed or deleted
    purging         INTEGER NOT NULL DEFAULT 0,  -- it goes for good once its last run has
    fingerprint     BLOB NOT NULL,               -- of the whole definition
    timing          BLOB NOT NULL,               -- of the keys that decide its slots, or its one commit
    created_at      REAL NOT NULL,
    updated_at      REAL NOT NULL,
    paused          TEXT,                        -- why; NULL while it is not
    anchor          REAL NOT NULL,               -- when this timing was first seen
    cursor          REAL NOT NULL,               -- every slot up to here is dealt with
    last_slot       REAL,                        -- the newest that was admitted
    run_limit       INTEGER,
    lane            TEXT NOT NULL,               -- shared by triggers that wait for one agent in one way
    turn            INTEGER NOT NULL DEFAULT 0,  -- the lowest is served first
    day             TEXT,
    day_runs        INTEGER NOT NULL DEFAULT 0,
    day_cost        REAL NOT NULL DEFAULT 0,
    -- The SQL triggers below keep the rest, so that nothing ever has to count runs.
    admitted_at     REAL,
    counted_runs    INTEGER NOT NULL DEFAULT 0,
    waiting         INTEGER NOT NULL DEFAULT 0,
    waiting_bytes   INTEGER NOT NULL DEFAULT 0,
    in_line         INTEGER NOT NULL DEFAULT 0,
    running         INTEGER NOT NULL DEFAULT 0,
    run_count       INTEGER NOT NULL DEFAULT 0,
    cost_usd        REAL NOT NULL DEFAULT 0,
    last_run_at     REAL,
    last_status     TEXT,
    last_success_at REAL,
    failures_in_row INTEGER NOT NULL DEFAULT 0,
    skips_in_row    INTEGER NOT NULL DEFAULT 0,
    recent          TEXT NOT NULL DEFAULT '',    -- a letter for each of the last outcomes
    kept            INTEGER NOT NULL DEFAULT 0,
    kept_skipped    INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;

CREATE INDEX triggers_in_turn ON triggers (turn, slug, lane, paused) WHERE in_line > 0;

-- Triggers made through the API.
CREATE TABLE definitions (
    slug       TEXT PRIMARY KEY,
    keys       TEXT NOT NULL,  -- JSON, spelled as in a config file
    deleted_at REAL
);

CREATE TABLE secrets (
    owner  TEXT PRIMARY KEY,  -- 'trigger:SLUG' or 'connection:NAME'
    secret TEXT,              -- NULL for a bearer token, whose hash is enough
    hash   TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE runs (
    id             INTEGER PRIMARY KEY AUTOINCREMENT,
    trigger        TEXT NOT NULL,
    agent          TEXT,
    source         TEXT NOT NULL,
    status         TEXT NOT NULL,
    reason         TEXT,
    attempt        INTEGER NOT NULL DEFAULT 1,
    exit_code      INTEGER,
    cost_usd       REAL,
    tokens         INTEGER,
    parent_id      INTEGER,
    actor          TEXT,
    branch         TEXT,
    scheduled_at   REAL,
    created_at     REAL NOT NULL,
    started_at     REAL,
    finished_at    REAL,
    not_before     REAL,
    due_at         REAL,
    depth          INTEGER NOT NULL DEFAULT 0,
    awaited_by     INTEGER,                     -- the running run that lends it its slots
    waiting_since  REAL,                        -- when the wait for not_before began
    place          INTEGER,                     -- in its trigger's line; NULL unless it is queued and due
    counted        INTEGER NOT NULL DEFAULT 0,  -- toward max_runs
    catch_up       INTEGER NOT NULL DEFAULT 0,
    size           INTEGER NOT NULL,            -- of its payload
    dedupe_key     BLOB,                        -- one of the user's own, not a delivery's id
    debounce_key   BLOB,
    debounce_since REAL,
    cancelling     TEXT,                        -- why, once a cancel is acknowledged
    summary        TEXT,
    output         BLOB,                        -- JSON
    CONSTRAINT a_skip_has_a_reason CHECK ((status = 'skipped') = (reason IS NOT NULL)),
    CONSTRAINT a_queued_run_is_due_or_waits CHECK ((status = 'queued') = ((place IS NULL) <> (not_before IS NULL)))
);

CREATE UNIQUE INDEX one_run_per_slot ON runs (trigger, scheduled_at) WHERE scheduled_at IS NOT NULL;
CREATE INDEX runs_of_trigger ON runs (trigger, status, source);
CREATE INDEX runs_by_status ON runs (status, source);
CREATE INDEX runs_by_time ON runs (created_at);
CREATE INDEX runs_of_parent ON runs (parent_id) WHERE parent_id IS NOT NULL;
CREATE INDEX runs_in_line ON runs (trigger, place) WHERE place IS NOT NULL;
CREATE INDEX runs_in_line_by_hand ON runs (trigger, place)
    WHERE place IS NOT NULL AND source IN ('manual', 'replay');
CREATE INDEX runs_awaited ON runs (awaited_by) WHERE awaited_by IS NOT NULL;
CREATE INDEX runs_not_due ON runs (not_before) WHERE not_before IS NOT NULL;
CREATE INDEX runs_debounced ON runs (trigger, debounce_key) WHERE debounce_key IS NOT NULL;

-- Apart from runs, so that changing a run's status never rewrites a large body.
CREATE TABLE payloads (
    run_id  INTEGER PRIMARY KEY,
    payload BLOB NOT NULL  -- JSON
);

-- What a run leaves on its way: its prompt, its gate's output, its steps and its earlier attempts.
CREATE TABLE notes (
    id      INTEGER PRIMARY KEY,
    run_id  INTEGER NOT NULL,
    attempt INTEGER NOT NULL,
    kind    TEXT NOT NULL,
    at      REAL NOT NULL,
    value   BLOB NOT NULL  -- JSON
);

CREATE INDEX notes_of_run ON notes (run_id, kind);

CREATE TABLE dedupe (
    trigger       TEXT NOT NULL,
    key           BLOB NOT NULL,
    run_id        INTEGER NOT NULL,
    created_at    REAL NOT NULL,
    expires_at    REAL NOT NULL,
    pruned_status TEXT,  -- how the run ended, once history no longer has it
    CONSTRAINT one_run_per_delivery PRIMARY KEY (trigger, key)
) WITHOUT ROWID;

CREATE INDEX dedupe_by_expiry ON dedupe (expires_at);

-- Work that a connection has acknowledged and not yet done.
CREATE TABLE errands (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    connection TEXT NOT NULL,
    kind       TEXT NOT NULL,
    created_at REAL NOT NULL,
    data       BLOB NOT NULL  -- JSON
);

CREATE INDEX errands_in_order ON errands (connection, kind);

-- These two outlive pruned history.
CREATE TABLE totals (
    trigger TEXT NOT NULL,
    status  TEXT NOT NULL,
    reason  TEXT NOT NULL,
    count   INTEGER NOT NULL,
    PRIMARY KEY (trigger, status, reason)
) WITHOUT ROWID;

CREATE TABLE last_completed (
    trigger TEXT PRIMARY KEY,
    summary TEXT,
    output  BLOB  -- JSON
);

CREATE TRIGGER run_queued AFTER INSERT ON runs WHEN NEW.status = 'queued' BEGIN
    UPDATE triggers SET
        waiting = waiting + 1,
        waiting_bytes = waiting_bytes + NEW.size,
        in_line = in_line + (NEW.place IS NOT NULL),
        counted_runs = counted_runs + NEW.counted,
        admitted_at = iif(NEW.counted, NEW.due_at, admitted_at)
    WHERE slug = NEW.trigger;
END;

-- A run that its gate or a budget turns away gives back what it took of max_runs, the day and the cooldown.
CREATE TRIGGER run_moved AFTER UPDATE OF status, place ON runs BEGIN
    UPDATE triggers SET
        waiting = waiting + (NEW.status = 'queued') - (OLD.status = 'queued'),
        waiting_bytes = waiting_bytes + NEW.size * ((NEW.status = 'queued') - (OLD.status = 'queued')),
        in_line = in_line + (NEW.place IS NOT NULL) - (OLD.place IS NOT NULL),
        running = running + (NEW.status = 'running') - (OLD.status = 'running'),
        counted_runs = max(0, counted_runs + NEW.counted * (NEW.status <> 'skipped') - OLD.counted),
        admitted_at = CASE
            WHEN NEW.counted > OLD.counted THEN NEW.due_at
            WHEN NEW.counted AND NEW.reason IN ('gate', 'budget') AND admitted_at = OLD.due_at THEN NULL
            ELSE admitted_at END,
        run_count = run_count + (NEW.status = 'running' AND NEW.attempt = 1) - (NEW.reason IS 'gate'),
        day_runs = max(0, day_runs - (NEW.reason IS 'gate')),
        cost_usd = cost_usd + coalesce(NEW.cost_usd, 0) - coalesce(OLD.cost_usd, 0),
        last_run_at = iif(NEW.status = 'running', NEW.started_at, last_run_at)
    WHERE slug = NEW.trigger;
END;

-- A run ends by being inserted (skipped) or by being updated; both go through this view.
CREATE VIEW endings (trigger, status, reason, finished_at) AS SELECT NULL, NULL, NULL, NULL WHERE 0;

CREATE TRIGGER count_ending INSTEAD OF INSERT ON endings BEGIN
    INSERT INTO totals VALUES (NEW.trigger, NEW.status, coalesce(NEW.reason, ''), 1)
        ON CONFLICT (trigger, status, reason) DO UPDATE SET count = count + 1;
    UPDATE triggers SET
        kept = kept + (NEW.status <> 'skipped'),
        kept_skipped = kept_skipped + (NEW.status = 'skipped'),
        last_status = iif(NEW.status = 'skipped', last_status, NEW.status),
        last_success_at = iif(NEW.status = 'completed', NEW.finished_at, last_success_at),
        failures_in_row = iif(
            NEW.status = 'completed', 0, failures_in_row + (NEW.status IN ('failed', 'timed_out', 'interrupted'))),
        skips_in_row = iif(NEW.status = 'skipped', skips_in_row + 1, 0),
        -- Skips in a row show as one, so that they never push out the real outcomes.
        recent = iif(NEW.status = 'skipped' AND recent LIKE '%s', recent,
            substr(recent || iif(NEW.status = 'cancelled', 'x', substr(NEW.status, 1, 1)), -20))
    WHERE slug = NEW.trigger;
END;

CREATE TRIGGER run_skipped AFTER INSERT ON runs WHEN NEW.status = 'skipped' BEGIN
    INSERT INTO endings VALUES (NEW.trigger, NEW.status, NEW.reason, NEW.finished_at);
END;

CREATE TRIGGER run_ended AFTER UPDATE OF status ON runs WHEN NEW.status NOT IN ('queued', 'running') BEGIN
    INSERT INTO endings VALUES (NEW.trigger, NEW.status, NEW.reason, NEW.finished_at);
    INSERT OR REPLACE INTO last_completed SELECT NEW.trigger, NEW.summary, NEW.output WHERE NEW.status = 'completed';
    -- A key of the user's own is used up only by a fire that ran.
    DELETE FROM dedupe
        WHERE NEW.status = 'skipped' AND trigger = NEW.trigger AND key = NEW.dedupe_key AND run_id = NEW.id;
END;

CREATE TRIGGER run_pruned AFTER DELETE ON runs BEGIN
    DELETE FROM payloads WHERE run_id = OLD.id;
    DELETE FROM notes WHERE run_id = OLD.id;
    UPDATE dedupe SET pruned_status = OLD.status
        WHERE trigger = OLD.trigger AND key = OLD.dedupe_key AND run_id = OLD.id;
    UPDATE triggers SET kept = kept - (OLD.status <> 'skipped'), kept_skipped = kept_skipped - (OLD.status = 'skipped')
        WHERE slug = OLD.trigger;
END;
