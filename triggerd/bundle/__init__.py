"""The single executable file: what builds it, and what runs first inside it."""
