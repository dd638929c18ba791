"""The local engine: one machine's cores and disk, with neither Java nor pyspark."""
