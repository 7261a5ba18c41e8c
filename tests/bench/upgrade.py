"""The first start on a format 1 database of 1,000,000 runs, beside a synced copy of that file.

The released daemon makes the database and one real run, which is then copied in SQL with its payload and a
dedupe key.
"""

import shutil
import subprocess
import sys

from tests.bench.report import Row
from tests.bench.rig import milliseconds, sized, until_ready
from tests.bench.scale import CONFIG, copy_run, database
from tests.released import as_released
from triggerd.store.database import FILE_NAME
from triggerd.store.upgrading import sync

STORED = sized(1_000_000)
DEDUPE_ROW = "trigger, randomblob(16), id, created_at, created_at + 30 * 86400, NULL"


def measure(bench):
    daemon = bench.daemon()
    with as_released(daemon):
        model = daemon.start(CONFIG).fire("quick", wait=True, input={"ref": "main"})["id"]
        daemon.stop()
    with database(daemon) as db, db:
        copy_run(db, model, STORED - 1, {"finished_at": f"finished_at - {STORED} + n"}, DEDUPE_ROW)
    path = daemon.state_dir / FILE_NAME
    size = path.stat().st_size
    copying = milliseconds(lambda: sync(shutil.copy(path, daemon.folder / "copy.db")))
    upgrading = milliseconds(_start_and_stop, daemon)
    assert daemon.start().run(STORED)["input"] == {"ref": "main"}
    work = f"upgrade {STORED:,} runs, {size / 2**20:,.0f} MiB"
    return [Row(work, "s", upgrading / 1000, "copying the file", copying / 1000)]


def _start_and_stop(daemon):
    with (daemon.folder / "daemon.log").open("ab") as log, until_ready(daemon.folder) as notify:
        command = [sys.executable, "-m", "triggerd", "--config", daemon.config]
        process = subprocess.Popen(command, env=daemon.env | notify, stderr=log)
    process.terminate()
    process.wait()
