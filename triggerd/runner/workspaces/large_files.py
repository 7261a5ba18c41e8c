"""Git LFS. It would ask for a login from inside a checkout or a hook, where the token is not to be had."""

from dataclasses import replace

from triggerd.runner.workspaces.git import NO_HOOKS, Git

_ATTRIBUTES = ":(top,glob)**/.gitattributes"


async def _filter_for(git: Git, commit: str) -> str | None:
    """How git is set up to run LFS, if it is, and if the commit has any use for it."""
    command = await git.ask("config", "filter.lfs.process")
    uses_it = command and await git.ask("grep", "-q", "filter=lfs", commit, "--", _ATTRIBUTES) is not None
    return command if uses_it else None


async def download(git: Git, commit: str) -> None:
    """So that the checkout finds them at hand, unless the user has it leave pointers."""
    if git.token is None or git.env.get(b"GIT_LFS_SKIP_SMUDGE", b"").lower() in (
        b"1",
        b"true",
        b"yes",
        b"on",
    ):
        return
    if (command := await _filter_for(git, commit)) and "--skip" not in command:
        await git.reach("lfs", "fetch", await git.remote(), commit)


async def upload(git: Git, ref: str) -> Git:
    """Gives the git to push with, whose hook then has nothing left to do. A clone of ours has no such hook."""
    if not await _filter_for(git, ref):
        return git
    await replace(git, options=NO_HOOKS).reach("lfs", "push", await git.remote(), ref)
    return replace(git, env=git.env | {b"GIT_LFS_SKIP_PUSH": b"1"})
