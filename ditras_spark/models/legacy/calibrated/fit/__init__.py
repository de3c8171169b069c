"""Fitting the calibrated model: by likelihood, then by simulation."""
