"""The control app and the dashboard."""
