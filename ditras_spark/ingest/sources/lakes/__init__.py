"""Folders in which a log says which files count: Delta, Iceberg, Hudi and streaming sinks."""
