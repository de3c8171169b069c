"""Frozen models: they keep working as they are, and tests pin their fits and their agents."""
