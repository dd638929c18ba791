"""The Spark engine. No other folder imports pyspark."""
