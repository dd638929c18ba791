"""The loops that own the money. Nothing here knows Spark."""
