"""Triggers, agents, runs and the small languages they use. No I/O."""
