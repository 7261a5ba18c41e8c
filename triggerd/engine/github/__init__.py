"""What a run's life owes to GitHub."""
