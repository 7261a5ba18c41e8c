"""A failed run's line in the daemon's log."""

import pytest

from tests.harness import wait_for

SECRET = "hunter2-of-no-list"
FAILURES = {
    "absent": ('command = ["no-such-program"]', "the program is not on PATH"),
    "nowhere": ('command = "true"\ncwd = "absent"', "cannot enter the folder: No such file or directory"),
    "nobody": ('command = "true"\nuser = "no-such-user"', "its user does not exist"),
    "unset": ('command = "true"\nsecrets = ["UNSET"]', "a secret is not set"),
    "slow": ('command = "sleep 60"\ntimeout = "100ms"', "timed out after 100ms"),
    "killed": (f'command = "echo {SECRET}; kill -9 $$"', "killed by signal 9"),
    "denied": (f'command = "LC_ALL=C cat /{SECRET}"', "exit code 1: No such file or directory"),
    "wordy": (f'command = "echo bad password {SECRET}; exit 3"', "exit code 3; see `triggerctl inspect"),
}


@pytest.fixture(scope="module")
def failing(shared_daemon):
    toml = "".join(f'[[triggers]]\nslug = "{slug}"\n{keys}\n' for slug, (keys, _) in FAILURES.items())
    return shared_daemon.start(toml)


@pytest.mark.parametrize("slug", FAILURES)
def test_it_gives_the_reason_and_none_of_the_jobs_own_text(failing, slug):
    run = failing.fire(slug, wait=True)
    ending = f"run {run['id']} {run['status']}"
    (line,) = wait_for(lambda: [line for line in failing.log.splitlines() if ending in line])
    assert FAILURES[slug][1] in line
    assert SECRET not in failing.log
