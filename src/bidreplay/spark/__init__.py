"""All that knows Spark's insides: the session, Java, workers, scans and grouping."""
