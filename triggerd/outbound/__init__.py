"""What leaves for other services."""
