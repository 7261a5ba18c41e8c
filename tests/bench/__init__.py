"""Benchmarks beside other programs: `python -m tests.bench --help`."""
