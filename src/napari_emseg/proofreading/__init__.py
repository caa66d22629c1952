"""Correcting results: edits as differences, suspects, autosave and projects."""
