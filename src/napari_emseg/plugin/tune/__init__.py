"""Scoring against the truth, and tuning, in the Segment tab."""
