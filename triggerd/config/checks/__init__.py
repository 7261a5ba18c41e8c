"""What can be wrong with keys that are each of the right type."""
