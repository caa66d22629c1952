"""Contours in the viewer, and their editor."""
