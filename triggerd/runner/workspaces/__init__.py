"""The folders and git worktrees that runs work in."""
