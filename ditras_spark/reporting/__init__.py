"""An evaluation for its readers: `metrics.json`, a table for the terminal and `report.html`."""
