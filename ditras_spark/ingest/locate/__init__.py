"""Giving each record a place in a territory."""
