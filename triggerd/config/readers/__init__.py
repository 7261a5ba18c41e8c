"""From each table's keys to its definition."""
