"""Fitting classes of people, their habits and the weights of locations to a dataset."""
