"""The synthetic input of `ditras demo`."""
