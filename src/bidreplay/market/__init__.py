"""Replaying bidders: the loops that own the money, what they are given, and their scores."""
