"""DITRAS on Apache Spark."""
