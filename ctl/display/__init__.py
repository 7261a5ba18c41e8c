"""How answers are laid out for people."""
