"""The `ditras` command line."""
