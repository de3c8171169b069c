"""Finding the files of records, and reading them into Arrow batches."""
