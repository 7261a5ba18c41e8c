"""Takes one order to its outcome. It knows no trigger, database or config file."""
