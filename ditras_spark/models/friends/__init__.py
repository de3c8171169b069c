"""Agents with routines who also have friends, share places with them, and meet."""
