"""From cells to ids, times and positions, on Arrow arrays."""
