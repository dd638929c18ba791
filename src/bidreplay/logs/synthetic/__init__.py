"""Seeded synthetic logs, one file a scenario."""
