"""From a fire to a stored run, or to the reason why there is none."""
