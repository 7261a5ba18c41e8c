"""The machine around the daemon: lock, sockets, servers, systemd and logging."""
