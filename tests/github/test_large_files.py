"""Git LFS over HTTP, with the real git-lfs."""

import hashlib
import shutil

import pytest

from tests.agents.shop import open_pull_request, shop
from tests.github.stand_in import TOKEN, connected
from tests.runner.repositories import git

pytestmark = pytest.mark.skipif(not shutil.which("git-lfs"), reason="needs git-lfs")

PICTURE = b"a large picture\n"
DIGEST = hashlib.sha256(PICTURE).hexdigest()
FILES = {
    "art/.gitattributes": "*.bin filter=lfs -text\n",
    "art/old.bin": f"version https://git-lfs.github.com/spec/v1\noid sha256:{DIGEST}\nsize {len(PICTURE)}\n",
}
AGENT = """
command = "echo $TRIGGERD_RUN_ID > art/new.bin; cat art/old.bin"
workspace = "git"
fetch = true
base = "refs/pull/7/head"
push = true
connection = "gh"
"""


@pytest.fixture(scope="module")
def gh(shared_github):
    daemon = shared_github.daemon
    open_pull_request(repository := shop(daemon), 7, FILES)
    shared_github.large_files[DIGEST] = PICTURE
    git(repository, "remote", "set-url", "origin", shared_github.remote)
    git(repository, "lfs", "install", "--local")
    (settings := daemon.folder / "gitconfig").write_text(
        '[filter "lfs"]\nprocess = git-lfs filter-process\nrequired = true\n'
    )
    daemon.env["GIT_CONFIG_GLOBAL"] = str(settings)
    toml = f"""triggers = [{{ slug = "own", agent = "own" }}, {{ slug = "cloned", agent = "cloned" }}]
        [agents.own]{AGENT}repository = "shop"
        [agents.cloned]{AGENT}repository = "{shared_github.remote}"
    """
    daemon.start(connected(shared_github, toml))
    return shared_github


@pytest.mark.parametrize("slug", ["own", "cloned"])
def test_the_token_brings_large_files_and_takes_new_ones_back(gh, slug):
    run = gh.daemon.fire(slug, wait=True)
    assert (run["status"], run["summary"]) == ("completed", "a large picture"), gh.daemon.output(run["id"])
    assert b"%d\n" % run["id"] in gh.large_files.values()
    files = (path for path in gh.daemon.folder.rglob("*") if path.is_file())
    assert [path for path in files if TOKEN.encode() in path.read_bytes()] == []


def test_gits_own_login_serves_where_the_token_is_refused(gh, monkeypatch):
    monkeypatch.setattr(gh, "token", "the-users-own")
    login = "!printf 'username=x-access-token\\npassword=the-users-own\\n' #"
    git(gh.daemon.folder / "shop", "config", "credential.helper", login)
    run = gh.daemon.fire("own", wait=True)
    assert run["status"] == "completed", gh.daemon.output(run["id"])
    assert b"%d\n" % run["id"] in gh.large_files.values()
