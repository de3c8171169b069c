"""Datasets, models and reports on any file system that Spark reads."""
