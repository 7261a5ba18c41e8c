"""The output of runs: written by a runner, and read by the API."""
