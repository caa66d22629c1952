"""Scores of a result against the truth, taken a section at a time."""
