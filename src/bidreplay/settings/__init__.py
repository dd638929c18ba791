"""Typed settings and their file. All mistakes are reported together."""
