"""The definitions in force, and how they change."""
