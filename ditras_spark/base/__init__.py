"""What every stage stands on: errors, units, tables, geometry, logs and the Spark session."""
