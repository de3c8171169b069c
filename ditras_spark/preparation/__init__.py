"""From raw records to a dataset of stays."""
