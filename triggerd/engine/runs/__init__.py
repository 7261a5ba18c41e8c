"""The life of a stored run: what it waits for, how it moves, and what follows."""
