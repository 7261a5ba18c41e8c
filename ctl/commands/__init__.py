"""One module for each group of commands. `ctl.root` imports only the one that is called."""
