"""The region that a recipe is restricted to."""
