"""Schema inference, on the driver: which files and columns a log has, before any row is read."""
