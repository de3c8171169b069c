"""Users' files as tables: records in Spark, locations on the driver."""
