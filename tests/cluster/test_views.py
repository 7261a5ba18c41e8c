"""The demo, and workers on the dashboard."""

import re

from playwright.sync_api import expect

from tests.cluster import jobs
from tests.cluster.jobs import StagedJob
from tests.e2e.chromium import API, Visitor, launched, panel
from tests.e2e.test_demo import Demo
from tests.harness import is_alive, wait_for


def test_the_demo_runs_a_job_on_a_worker_and_leaves_no_process(folder):
    demo = Demo(folder / "it's here", "demo-cluster.sh")
    try:
        demo.wait_until_up()
        wait_for(lambda: demo.type("triggerctl workers").stdout.count(" ready ") == 2, "both workers")
        assert re.search(
            "step 1 of 5, on (one|two)", demo.type("triggerctl fire build -f | head -n 1").stdout
        )
        worker = int(re.search(r"kill -9 (\d+)", demo.screen.read_text())[1])
        assert is_alive(worker)
    finally:
        assert demo.stop() == 0
    assert not is_alive(worker) and "Traceback" not in demo.screen.read_text()


def test_the_dashboard_follows_workers_and_the_broker(make_cluster, daemon):
    with launched() as browser, Visitor(browser) as visitor:
        cluster = jobs.start(make_cluster(), API)
        page = visitor.sign_in(daemon)
        expect(page.get_by_text("The pool big has no worker")).to_be_visible()
        worker = cluster.add_worker("far")
        job = StagedJob(daemon)
        expect(panel(page, "Workers")).to_contain_text(re.compile(f"far.*big.*Ready.*1 of 4 busy.*#{job.id}"))
        worker.process.terminate()
        expect(panel(page, "Workers")).to_contain_text("Draining")
        cluster.broker.kill()
        expect(page.get_by_text("The daemon cannot use the broker")).to_be_visible()
        expect(visitor.go(f"/runs/{job.id}").get_by_text("far")).to_be_visible()
