"""What a config can say. Each key is a field here, and its checks and schemas follow from that."""
