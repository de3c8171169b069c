"""Who shares a location with whom, and when."""
