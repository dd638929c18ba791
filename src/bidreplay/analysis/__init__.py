"""Tables in, tables out. Nothing here knows Spark."""
