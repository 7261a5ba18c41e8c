"""Keeps the C library from holding on to the memory of large bodies."""

from contextlib import suppress
from functools import cache

LARGE = 2**17  # bytes
_MMAP_THRESHOLD = -3


@cache
def map_large_blocks() -> None:
    """From now on each goes back to the system once it is freed. Otherwise every thread's heap keeps its own."""
    _call_glibc("mallopt", _MMAP_THRESHOLD, LARGE)


def trim_heap() -> None:
    _call_glibc("malloc_trim", 0)


def _call_glibc(function: str, *arguments: int) -> None:
    with suppress(ImportError, AttributeError):  # another C library
        import ctypes

        ctypes.CDLL(None)[function](*arguments)
