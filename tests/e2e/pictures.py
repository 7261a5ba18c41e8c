"""Takes the manual's pictures of the dashboard: python -m tests.e2e.pictures FOLDER

A real daemon lives through a day of example jobs, on a clock that is stepped forward.
"""

import random
import shutil
import sys
import time
from pathlib import Path

from tests.conftest import short_folder
from tests.e2e.chromium import API, launched, panel
from tests.harness import ROOT, Daemon, wait_for
from tests.soak.test_clock_steps import Clock

HALF_HOUR = 1800
WIDTH = 1200
CONFIG = """
[agents.helper]
preset = "claude"
access = "read"
command = ["./demo-agent.py"]
env = { LD_PRELOAD = "" }  # Python cannot sleep on the stepped clock

[[triggers]]
slug = "ask"
description = "Answers questions, and remembers the earlier ones"
agent = "helper"
conversation = "ops"

[[triggers]]
slug = "backup"
description = "Copies /srv to object storage"
cron = "30 2,14 * * *"
command = "echo 1,204 files saved"

[[triggers]]
slug = "deploy"
description = "Ships a tag; a new minor version needs approval"
auth = "github"
secret_env = "HOOK_SECRET"
approval = "body.ref = 'v2.4.0'"
prompt = "Deploy {{ body.ref }} to production"
command = "cat"

[[triggers]]
slug = "reindex"
description = "Rebuilds the product index"
cron = "0 */4 * * *"
command = "true"

[[triggers]]
slug = "review"
description = "Reviews each pull request"
auth = "github"
secret_env = "HOOK_SECRET"
filter = "NOT body.draft"
env = { TAKES = "{{ body.takes }}" }
command = '''sleep $TAKES; echo '{"summary": "Two remarks", "cost_usd": 0.21}' > $TRIGGERD_RESULT'''

[[triggers]]
slug = "sync-stock"
description = "Pulls stock levels from the warehouse"
cron = "*/30 * * * *"
command = "test ! -e outage || { echo The warehouse does not answer; exit 1; }"
"""


def live_a_day(daemon):
    """Gives the last run of the conversation."""
    clock, chance, end = Clock(daemon), random.Random(4), time.time()
    clock.step(round((end // HALF_HOUR - 49) * HALF_HOUR + 60 - clock.now()))
    shutil.copy(ROOT / "config/demo-agent.py", daemon.folder)
    daemon.start(API + CONFIG)
    for count in range(1, 50):
        outage = daemon.folder / "outage"
        outage.touch() if count in (20, 21, 41) else outage.unlink(missing_ok=True)
        clock.step(round(HALF_HOUR - clock.now() % HALF_HOUR))
        daemon.wait_runs("sync-stock", count)
        if chance.random() < 0.35:
            daemon.deliver("review", {"draft": chance.random() < 0.2, "takes": 0})
        if chance.random() < 0.1:
            daemon.deliver("deploy", {"ref": f"v2.3.{count}"})
        if count == 38:
            daemon.post("/api/triggers/reindex/pause")
        wait_for(lambda: not daemon.get("/api/status")["running"])
    clock.step(round(time.time() - clock.now()))
    daemon.deliver("deploy", {"ref": "v2.4.0"})
    daemon.deliver("review", {"draft": False, "takes": 600})
    first = daemon.fire("ask", message="What does sync-stock do?", wait=True)
    return daemon.post(f"/api/runs/{first['id']}/continue", {"message": "And reindex?", "wait": True})["run"]


def take(browser, daemon, view, path, last_panel="Triggers", theme="light"):
    settings = {"device_scale_factor": 1.5, "color_scheme": theme, "reduced_motion": "reduce"}
    with browser.new_context(viewport={"width": WIDTH, "height": 900}, **settings) as context:
        page = context.new_page()
        page.goto(daemon.get("/api/dashboard")["url"])
        page.get_by_text("Live", exact=True).wait_for(state="attached")
        page.goto(f"{daemon.api_url}/#{view}")
        page.wait_for_timeout(3000)  # the page never falls idle, as it follows the events
        box = panel(page, last_panel).bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + 12}
        page.screenshot(path=path, full_page=True, clip=clip)


def main(pictures):
    with short_folder() as folder, launched() as browser:
        daemon = Daemon(folder)
        try:
            run = live_a_day(daemon)
            take(browser, daemon, "/", pictures / "overview.png")
            take(browser, daemon, "/timeline", pictures / "timeline.png", theme="dark")
            take(browser, daemon, f"/runs/{run['id']}", pictures / "run.png", "Log")
        finally:
            daemon.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
