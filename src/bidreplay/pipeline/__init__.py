"""The stages, each a thin wrapper, and the commands that list them."""
