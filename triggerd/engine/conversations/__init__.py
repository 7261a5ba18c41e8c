"""Runs that continue one another: which belong together, whose turn it is, and when they are forgotten."""
