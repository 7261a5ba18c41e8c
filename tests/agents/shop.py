"""A repository with a remote, and a config of one agent."""

import tomli_w

from tests.runner.repositories import git, make_repository


def agent(preset, trigger=None, **keys):
    """The config of a preset, and of the trigger `job` that runs it."""
    return tomli_w.dumps(
        {"agents": {"default": {"preset": preset, **keys}}, "triggers": [{"slug": "job", **(trigger or {})}]}
    )


def shop(daemon):
    repository = make_repository(daemon.folder)
    git(repository, "push", "-q", "origin", "main")
    return repository


def open_pull_request(repository, number, files):
    """Made in a clone of its own, so that only the remote has it. Gives its commit."""
    fork = repository.parent / f"fork-{number}"
    git(repository.parent, "clone", "-q", "-b", "main", "remote.git", fork.name)
    for name, text in files.items():
        (fork / name).parent.mkdir(parents=True, exist_ok=True)
        (fork / name).write_text(text)
    git(fork, "add", ".")
    git(fork, "commit", "-qm", "Change")
    git(fork, "push", "-q", "origin", f"HEAD:refs/pull/{number}/head")
    return git(fork, "rev-parse", "HEAD")
