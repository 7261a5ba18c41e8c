"""What takes up the state folder."""

import os
from collections import Counter
from contextlib import suppress
from itertools import islice

from triggerd.engine.engine import Engine
from triggerd.model.wire import DiskJson
from triggerd.store.database import FILE_NAME
from triggerd.store.tables import Tables

LARGEST = 5
_BATCH = 10_000


def disk_usage(engine: Engine, tables: Tables) -> DiskJson:
    folder, by_trigger, in_logs = (
        engine.config.daemon.state_dir,
        Counter(tables.history.bytes_by_trigger()),
        0,
    )
    run_ids = engine.logs.run_ids()
    while sizes := {run_id: engine.logs.size(run_id) for run_id in islice(run_ids, _BATCH)}:
        in_logs += sum(sizes.values())
        for run_id, slug in tables.history.triggers_of(sizes):
            by_trigger[slug] += sizes[run_id]
    return {
        "database": sum(_size(f"{folder}/{FILE_NAME}{suffix}") for suffix in ("", "-wal")),
        "logs": in_logs,
        "backups": _size(f"{folder}/backups"),
        "workspaces": _size(f"{folder}/workspaces"),
        "largest_triggers": dict(by_trigger.most_common(LARGEST)),
    }


def _size(path: str) -> int:
    size = 0
    for each in [path, *(os.path.join(parent, name) for parent, _, names in os.walk(path) for name in names)]:
        with suppress(OSError):
            size += 0 if os.path.isdir(each) else os.lstat(each).st_blocks * 512
    return size
