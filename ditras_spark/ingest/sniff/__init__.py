"""Deciding what a file and its columns are, from their first rows."""
