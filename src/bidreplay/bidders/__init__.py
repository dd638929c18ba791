"""What a bidder's author opens: the base classes, one file a bidder, and the registry."""
