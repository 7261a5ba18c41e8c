"""The CLIs of coding agents, and what their output means."""
