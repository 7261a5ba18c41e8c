"""One run's git worktree and branch."""

import os
import socket
from contextlib import suppress
from dataclasses import replace

import trio

from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted
from triggerd.runner.workspaces.bases import drop_fetched
from triggerd.runner.workspaces.git import Git, GitFailed
from triggerd.runner.workspaces.locks import SharedLock
from triggerd.runner.workspaces.records import RecordFile


class Worktree:
    def __init__(self, file: RecordFile, git: Git, turn: SharedLock) -> None:
        self._file, self._record, self._git = file, file.record, git
        self._turn = turn  # git trips over a worktree that another git has half made or half removed

    @property
    def _ref(self) -> str:
        return f"refs/heads/{self._record.branch}"

    @property
    def _inside(self) -> Git:
        """Names the git folder outright: the agent may have removed the .git file that leads to it."""
        where = (f"--git-dir={self._record.git_dir}", f"--work-tree={self._record.path}")
        return replace(self._git, cwd=self._record.path, options=self._git.options + where)

    async def create(self, name: str, commit: str, earlier: str | None) -> None:
        """On the branch of an `earlier` attempt if there is one, so that its work is built on."""
        record, git = self._record, self._git
        async with self._turn:
            if earlier and await git.commit_of(f"refs/heads/{earlier}"):
                record.branch, start = earlier, ["--force", record.path, earlier]
            else:
                record.branch = await self._unused(name)
                start = ["-b", record.branch, record.path, commit]
            record.base = commit
            await trio.to_thread.run_sync(self._file.save)
            await git.run("worktree", "add", "--quiet", "--no-checkout", *start)
        folders = await replace(git, cwd=record.path).run("rev-parse", "--git-dir", "--git-common-dir")
        record.git_dir, record.common_dir = (os.path.join(record.path, each) for each in folders.split("\n"))
        await self._inside.run("reset", "--quiet", "--hard", "--no-recurse-submodules")
        await trio.to_thread.run_sync(self._file.save)

    async def has_branch(self) -> bool:
        return await self._git.commit_of(self._ref) is not None

    async def park(self) -> None:
        """Between a conversation's runs a person may check its branch out, add to it or delete it."""
        if tip := await self._inside.commit_of(self._ref):
            await self._inside.run("update-ref", "--no-deref", "HEAD", tip)

    async def unpark(self) -> None:
        """On the branch as it now is, or else at the base. Files that git ignores stay."""
        async with self._turn:
            if (tip := await self._git.commit_of(self._ref)) is None:
                await self._git.run("update-ref", self._ref, tip := self._record.base, "")
        await self._prepare_for(tip)
        await self._inside.run("symbolic-ref", "HEAD", self._ref)
        await self._inside.run("reset", "--quiet", "--hard", "--no-recurse-submodules")

    async def _prepare_for(self, tip: str) -> None:
        script = 'rm -f "$1/index.lock" "$1/HEAD.lock"; [ -e .git ] || printf "gitdir: %s\\n" "$1" > .git'
        await self._inside.script("worktree", script, self._record.git_dir)

    async def _unused(self, name: str) -> str:
        """The name can be taken where another state folder once counted the same run ids."""
        candidate, count = name, 1
        while await self._git.commit_of(f"refs/heads/{candidate}"):
            count += 1
            candidate = f"{name}-{count}"
        return candidate

    async def missing_identity(self) -> dict[str, str]:
        """Variables that let git commit where nobody has told it a name or an address."""
        variables: dict[str, str] = {}
        for key, default in [("name", "triggerd"), ("email", f"triggerd@{socket.gethostname()}")]:
            if not await self._git.ask("config", f"user.{key}"):
                variables |= {f"GIT_{role}_{key.upper()}": default for role in ("AUTHOR", "COMMITTER")}
        return {name: value for name, value in variables.items() if name.encode() not in self._git.env}

    async def save_work(self) -> None:
        """Put whatever the agent did on the run's branch, wherever it left HEAD, and move no other branch."""
        record = self._record
        if not os.path.isdir(record.path):
            return
        for locked in (
            f"{record.git_dir}/index",
            f"{record.git_dir}/HEAD",
            f"{record.common_dir}/{self._ref}",
        ):
            with suppress(OSError):  # left by a git that was killed
                os.unlink(f"{locked}.lock")
        await self._refuse_inner_repositories(await self._commit_work())

    async def _commit_work(self) -> str:
        """Gives the tree."""
        record, git = self._record, self._inside
        git.env = git.env | {
            name.encode(): value.encode() for name, value in (await self.missing_identity()).items()
        }

        async def commit(message: str, *parents: str | None) -> str:
            lineage = [word for parent in parents if parent for word in ("-p", parent)]
            return await git.run("commit-tree", "--no-gpg-sign", "-m", message, *lineage, tree)

        await git.run("add", "--all")
        tree, work = await git.run("write-tree"), await git.commit_of("HEAD")
        if work is None or tree != await git.run("rev-parse", f"{work}^{{tree}}"):
            work = await commit(f"Save the uncommitted work of run {record.run_id}", work)
        if (tip := await git.commit_of(self._ref)) and await git.contains(tip, work):
            work = tip
        elif tip and not await git.contains(work, tip) and not await git.contains(record.base, tip):
            work = await commit(f"Join the work that run {record.run_id} did on two branches", work, tip)
        if work != tip:
            await git.run("update-ref", self._ref, work)
        return tree

    async def _refuse_inner_repositories(self, tree: str) -> None:
        """Of those, a commit holds only an id. Their contents would go with the folder."""
        changed = await self._inside.run(
            "diff-tree", "-r", "--ignore-submodules=none", self._record.base, tree
        )
        dirty = await self._inside.run("diff", "--name-only", "--ignore-submodules=none")
        inner = [line.partition("\t")[2] for line in changed.splitlines() if line[8:14] == "160000"]
        for name in inner + dirty.splitlines():
            if os.path.lexists(os.path.join(self._record.path, name, ".git")) or name.startswith('"'):
                raise CannotRun(f"{quoted(name)} is a repository of its own")

    async def drop_fetched(self) -> None:
        if self._record.fetches:
            async with self._turn:
                await drop_fetched(self._git, self._record)

    async def unregister(self) -> None:
        """Once the folder is gone. `git worktree prune` would also forget other people's worktrees."""
        async with self._turn:
            with suppress(GitFailed):  # it was never registered
                await self._git.run("worktree", "remove", "--force", "--force", self._record.path)

    async def kept_branch(self) -> str | None:
        """The branch if it has commits. Otherwise it is deleted."""
        if not self._record.branch or not (tip := await self._git.commit_of(self._ref)):
            return None
        if not await self._git.contains(self._record.base, tip):
            return self._record.branch
        async with self._turn:
            await self._git.run("update-ref", "-d", self._ref, tip)
        return None
