"""The control API's view of workers on other machines."""
