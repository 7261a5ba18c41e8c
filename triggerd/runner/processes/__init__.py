"""Starting, limiting and ending a tree of processes."""
