"""Builds the single file from a checkout and the packages installed beside it. Nothing is downloaded.

python -m triggerd.bundle.build dist/triggerd
"""

import hashlib
import io
import re
import sys
import sysconfig
import tomllib
import zipfile
from collections.abc import Iterator
from importlib.metadata import Distribution, distribution
from pathlib import Path

from packaging.requirements import Requirement

from triggerd.bundle import launcher

ROOT = Path(__file__).parents[2]

# Schedules are described in English only, and Babel's other languages would be half of the file.
_UNUSED = re.compile(r"__pycache__|^babel/locale-data/(?!root\.|en\.|en_US\.).*\.dat$")


def build(target: Path) -> None:
    # Python reads the index of the outer archive at every start, so that one stays short.
    files = {name: path.read_bytes() for name, path in _files() if not _UNUSED.search(name)}
    packages = _zipped(files, zipfile.ZIP_DEFLATED)
    built_for = (sys.version_info[:2], sysconfig.get_config_var("EXT_SUFFIX"))
    source = Path(launcher.__file__).read_text()
    source += f"\n\nlaunch({hashlib.sha256(packages).hexdigest()[:16]!r}, *{built_for!r})\n"
    archive = _zipped({"__main__.py": source.encode(), launcher.PACKAGES: packages}, zipfile.ZIP_STORED)

    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{target.name}.partial")
    partial.write_bytes(b"#!/usr/bin/env python3\n" + archive)
    partial.chmod(0o755)
    partial.replace(target)


def _files() -> Iterator[tuple[str, Path]]:
    for package in ("triggerd", "ctl"):
        for path in (ROOT / package).rglob("*"):
            if path.is_file():
                yield str(path.relative_to(ROOT)), path
    for dependency in _dependencies():
        for file in dependency.files or ():
            if file.parts[0] != "..":  # its scripts
                yield str(file), Path(file.locate())


def _dependencies() -> list[Distribution]:
    """What the project requires, and what that requires, on this Python."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pending = [(text, "") for text in project["dependencies"]]
    found: dict[tuple[str, str], Distribution] = {}
    while pending:
        text, asked_extra = pending.pop()
        requirement = Requirement(text)
        if requirement.marker and not requirement.marker.evaluate({"extra": asked_extra}):
            continue
        installed = distribution(requirement.name)
        for extra in {"", *requirement.extras}:
            if found.setdefault((installed.name, extra), installed) is installed:
                pending += [(text, extra) for text in installed.requires or ()]
    return [installed for (_, extra), installed in found.items() if not extra]


def _zipped(files: dict[str, bytes], compression: int) -> bytes:
    """In order and without dates, so that the same input gives the same file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(files):
            archive.writestr(zipfile.ZipInfo(name), files[name], compression)
    return buffer.getvalue()


if __name__ == "__main__":
    output = Path(sys.argv[1])
    build(output)
    print(
        f"Built {output} ({output.stat().st_size / 2**20:.1f} MiB) for Python {sysconfig.get_python_version()}"
    )
