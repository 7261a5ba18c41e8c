"""The only SQL: migrations, the writer, and one module per table."""
