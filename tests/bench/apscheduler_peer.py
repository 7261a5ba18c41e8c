"""APScheduler 3 as a service, written as its users would: a blocking scheduler with its default thread pool.

It says that it is ready as triggerd does. Its schedules come from a plain list, which costs it no parsing.
"""

import argparse
import os
import socket
import subprocess
from pathlib import Path

from apscheduler.events import EVENT_SCHEDULER_STARTED
from apscheduler.schedulers.blocking import BlockingScheduler
from apscheduler.triggers.cron import CronTrigger


def run_command(*command):
    subprocess.run(command, check=True)


def write_line(path):
    Path(path).write_text("tick\n")


def say_ready(_event):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify:
        notify.sendto(b"READY=1", os.environ["NOTIFY_SOCKET"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", help="keep the jobs in this SQLite file, and not in memory")
    parser.add_argument("--schedules", type=Path, help="declare a job for each cron expression in this file")
    parser.add_argument("--write", help="each second, write to this file from a thread")
    parser.add_argument("--run", nargs=argparse.REMAINDER, help="each second, run this command")
    options = parser.parse_args()

    scheduler = BlockingScheduler(timezone="UTC", job_defaults={"misfire_grace_time": None, "coalesce": True})
    if options.database:
        scheduler.add_jobstore("sqlalchemy", url=f"sqlite:///{options.database}")
    for number, line in enumerate(options.schedules.read_text().splitlines() if options.schedules else ()):
        trigger = CronTrigger.from_crontab(line, "UTC")
        scheduler.add_job(run_command, trigger, ["true"], id=f"job-{number}", replace_existing=True)
    if options.write or options.run:
        job, arguments = (write_line, [options.write]) if options.write else (run_command, options.run)
        scheduler.add_job(job, "cron", arguments, second="*", id="tick", replace_existing=True)
    scheduler.add_listener(say_ready, EVENT_SCHEDULER_STARTED)
    scheduler.start()


if __name__ == "__main__":
    main()
