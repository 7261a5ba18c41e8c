"""The link to workers on other machines, through a NATS broker. Only a `[cluster]` table loads it."""
