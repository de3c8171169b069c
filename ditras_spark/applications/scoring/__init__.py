"""How likely a model finds each user."""
