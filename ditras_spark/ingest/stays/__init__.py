"""From the records of whole users to their stays."""
