"""Diary generators: when agents move, and whether they follow their routine."""
