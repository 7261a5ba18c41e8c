"""Presets, sandboxes and workspaces take over a mebibyte, so they are imported where they are used.

A process that may come to use them loads them beforehand. A run then neither waits for an import, nor gets
the files of a newer version that has been installed since the start.
"""

from importlib import import_module

_MODULES = ("presets.preset", "presets.transcript", "sandbox.jobs", "workspaces.lifecycle")


def load_optional_parts() -> None:
    for name in _MODULES:
        import_module(f"triggerd.runner.{name}")
