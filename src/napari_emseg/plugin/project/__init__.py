"""Saving, opening and autosaving work."""
