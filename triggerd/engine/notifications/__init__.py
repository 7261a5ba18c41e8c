"""Tells people what happened: what is news, how it is worded, and how it gets out."""
