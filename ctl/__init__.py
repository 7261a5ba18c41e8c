"""triggerctl: one module per group of commands."""
