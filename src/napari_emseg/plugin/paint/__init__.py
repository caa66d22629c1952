"""Paint and learn."""
