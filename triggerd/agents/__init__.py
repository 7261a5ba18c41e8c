"""What runs: process control, one module per kind of agent, and workspaces."""
