"""Real git repositories for tests."""

import os
import subprocess

# Leaves git with no identity and none of the developer's settings.
NO_GIT_CONFIG = {"GIT_CONFIG_GLOBAL": "/dev/null", "GIT_CONFIG_NOSYSTEM": "1"}


def git(repository, *arguments):
    settings = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "safe.directory=*"]
    command = ["git", "-C", repository, *settings, *arguments]
    return subprocess.check_output(command, env=os.environ | NO_GIT_CONFIG, text=True).strip()


def make_repository(folder):
    """`shop`, with one commit, and `remote.git` as its origin."""
    git(folder, "init", "-q", "--bare", "remote.git")
    git(folder, "init", "-q", "-b", "main", "shop")
    repository = folder / "shop"
    (repository / "README").write_text("hello\n")
    git(repository, "add", ".")
    git(repository, "commit", "-qm", "Start")
    git(repository, "remote", "add", "origin", str(folder / "remote.git"))
    return repository


def files_on(repository, branch):
    return git(repository, "ls-tree", "-r", "--name-only", branch).split()


def branches(repository):
    return git(repository, "branch", "--format=%(refname:short)").split()


def worktrees(repository):
    return git(repository, "worktree", "list").splitlines()[1:]
