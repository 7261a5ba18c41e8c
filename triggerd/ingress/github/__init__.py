"""GitHub connections: events in, answers out, and fetching back what was missed."""
