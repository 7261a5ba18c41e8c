"""Which runs start, on which runner, and what comes back from it."""
