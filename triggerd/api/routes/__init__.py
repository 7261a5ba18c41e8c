"""The control API's routes, by what they are about."""
