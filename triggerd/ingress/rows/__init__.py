"""Row connections: batches of JSON or OTLP logs, matched against `row` triggers."""
