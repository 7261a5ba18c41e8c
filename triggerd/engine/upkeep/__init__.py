"""Keeps the state folder in bounds, and copies of it."""
