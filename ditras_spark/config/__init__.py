"""Settings from flags and TOML files, checked before any work starts."""
