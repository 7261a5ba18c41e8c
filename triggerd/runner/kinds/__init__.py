"""What each kind of agent does with an order."""
