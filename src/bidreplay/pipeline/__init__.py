"""The stages, which know only the engine interface, and one short function for each command."""
