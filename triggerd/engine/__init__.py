"""What becomes of a fire: admission, scheduling, the worker pool, recovery and retention."""
