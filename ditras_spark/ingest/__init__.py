"""From users' files and tables to stays: all that `prepare` does, on either engine."""
