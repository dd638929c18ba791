"""Text files: their compression, encoding and dialect."""
