"""Confines a program with bubblewrap: what it sees, its environment and its network."""
