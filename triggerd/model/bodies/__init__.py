"""A request's body: kept once, as it came, and read into values where they are needed."""
