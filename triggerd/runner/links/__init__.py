"""The ways in which the engine reaches a runner, and what the two say to each other."""
