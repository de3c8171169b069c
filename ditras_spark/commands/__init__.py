"""One module per command: its settings, and what it reads, calls and writes."""
