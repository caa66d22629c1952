"""Editing contours."""
