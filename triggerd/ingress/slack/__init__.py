"""Slack connections: events in, look-ups through the Web API, and replies out."""
