"""From stored bytes to validated blocks of rows."""
