"""Trajectory generators: where agents go when they leave their routine."""
