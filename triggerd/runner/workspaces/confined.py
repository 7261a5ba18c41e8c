"""The git workspace of a sandboxed job.

A worktree would let the job write to the user's repository. So it gets a repository of its own, which borrows the
objects. Git touches that one only inside a sandbox, and all that comes out is a pack, which is checked as a
stranger's would be.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

import trio

from triggerd.model.errors import CannotRun
from triggerd.model.repositories import without_login
from triggerd.runner.endings import Ending
from triggerd.runner.processes.spawning import Program
from triggerd.runner.sandbox.bubblewrap import Confinement, run_confined
from triggerd.runner.sandbox.view import View
from triggerd.runner.stop import Stop
from triggerd.runner.workspaces.git import Git
from triggerd.runner.workspaces.worktree import Worktree

_SHARED_REFS = re.compile(r"refs/(heads|tags|remotes/[^/]+)/(?!triggerd/)")
_PACK = ("pack-objects", "--quiet", "--revs", "--stdout")
# Whatever the job did to .git, saving starts from settings of our own, and from the branch's old commit at least.
_MEND = """
[ -d .git ] && [ ! -L .git ] || rm -f .git
rm -rf .git/config .git/config.* .git/commondir .git/hooks .git/info/attributes .git/*.lock ".git/$1.lock"
git init --quiet --template= --object-format="$3" --initial-branch="${1#refs/heads/}"
printf '%s\\n' "$4" > .git/objects/info/alternates
git rev-parse --quiet --verify "$1" || git update-ref "$1" "$2"
"""


class ConfinedWorktree(Worktree):
    _identity: dict[bytes, bytes] = {}

    @property
    def _inside(self) -> Git:
        env = {b"PATH": self._git.env.get(b"PATH", os.defpath.encode())} | self._identity
        return replace(self._git, cwd=self._record.path, env=env, start=self._start)

    async def _start(self, program: Program, stop: Stop) -> Ending:
        view = View(program.account, self._record.private_paths, ())
        view.show(self._record.path, writable=True)
        for path in self._record.borrowed:
            view.show(path)
        return await run_confined(self._git.start, program, stop, Confinement(view=view))

    async def create(self, name: str, commit: str, earlier: str | None) -> None:
        record, git = self._record, self._git
        record.git_dir, record.base = f"{record.path}/.git", commit
        async with self._turn:
            tip = await git.commit_of(f"refs/heads/{earlier}") if earlier else None
            record.branch = earlier if earlier and tip else await self._unused(name)
            await trio.to_thread.run_sync(self._file.save)
            if not tip:
                await git.run("update-ref", self._ref, commit, "")
            await git.run(
                "clone", "--quiet", "--mirror", "--shared", "--template=", "--", ".", record.git_dir
            )
        # No job has been in it yet, so for now it is as safe as the user's own.
        own = replace(git, options=(*git.options, f"--git-dir={record.git_dir}"))
        counts = (await own.run("-c", "core.quotePath=false", "count-objects", "-v")).splitlines()
        record.borrowed = [line.partition(": ")[2] for line in counts if line.startswith("alternate: ")]
        await own.run("for-each-ref", "--format=%(refname)", sink=(listed := bytearray()).extend)
        refs = os.fsdecode(bytes(listed)).split("\n")[:-1]
        others = [f"delete {ref}\n" for ref in refs if ref != self._ref and not _SHARED_REFS.match(ref)]
        await own.run("update-ref", "--no-deref", "--stdin", stdin=os.fsencode("".join(others)))
        await own.run("symbolic-ref", "HEAD", self._ref)
        await own.run("config", "--remove-section", "remote.origin")
        for key, value in (await self._settings()).items():
            await own.run("config", "--", key, value)
        await self._inside.run("reset", "--quiet", "--hard", "--no-recurse-submodules")
        await trio.to_thread.run_sync(self._file.save)

    async def _settings(self) -> dict[str, str]:
        """Only these of the user's, as the rest may hold a token."""
        git = self._git
        url = await git.ask("config", f"remote.{await git.remote()}.url")
        settings = {key: await git.ask("config", key) for key in ("user.name", "user.email")}
        settings |= {"core.bare": "false", "remote.origin.url": url and without_login(url)}
        return {key: value for key, value in settings.items() if value}

    async def _prepare_for(self, tip: str) -> None:
        await self._mend(tip)
        for key, value in (await self._settings()).items():
            await self._inside.run("config", "--", key, value)
        await self._inside.run("update-ref", self._ref, tip)

    async def _mend(self, start: str) -> None:
        hashes = "sha1" if len(start) == 40 else "sha256"
        await self._inside.script("init", _MEND, self._ref, start, hashes, "\n".join(self._record.borrowed))

    async def save_work(self) -> None:
        record, git = self._record, self._git
        if not os.path.isdir(record.path):
            return
        start = await git.commit_of(self._ref) or record.base
        self._identity = {name: value for name, value in git.env.items() if _is_identity(name)}
        for key in ("name", "email"):
            if value := await git.ask("config", f"user.{key}"):
                for role in ("AUTHOR", "COMMITTER"):
                    self._identity.setdefault(f"GIT_{role}_{key.upper()}".encode(), value.encode())
        await self._mend(start)
        tree = await self._commit_work()
        work = await self._inside.commit_of(self._ref) or ""
        if not re.fullmatch(f"[0-9a-f]{{{len(start)}}}", work):
            raise CannotRun("the job has left its repository unreadable")
        if work != start:
            await self._bring_out(work, start)
        await self._refuse_inner_repositories(tree)

    async def _bring_out(self, work: str, start: str) -> None:
        path, wanted = self._record.pack, f"{work}\n^{start}\n".encode()
        Path(path).unlink(missing_ok=True)
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as pack:
                if account := self._git.account:
                    os.fchown(pack.fileno(), account.uid, account.gid)
                await self._inside.run(*_PACK, stdin=wanted, sink=lambda chunk: pack.writelines([chunk]))
            await self._git.script("index-pack", 'git index-pack --strict --stdin < "$1"', path)
        finally:
            Path(path).unlink(missing_ok=True)
        await self._git.run("update-ref", self._ref, f"{work}^{{commit}}")

    async def unregister(self) -> None:
        """The user's repository never knew of it."""


def _is_identity(variable: bytes) -> bool:
    return variable.startswith((b"GIT_AUTHOR_", b"GIT_COMMITTER_"))
