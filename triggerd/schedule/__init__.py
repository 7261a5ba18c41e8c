"""Cron syntax, zones, slots and catch-up. No I/O."""
