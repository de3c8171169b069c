"""Trips between locations, presence at them, and how both change between two datasets."""
