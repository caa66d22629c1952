"""IMOD model files."""
