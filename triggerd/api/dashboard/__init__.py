"""The dashboard: a page that is a client of the control API, and the routes that serve its files."""
