"""What the engine adds to the link to workers. Only a `[cluster]` table loads it."""
