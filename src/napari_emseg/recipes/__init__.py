"""Recipes, their TOML form, and the presets."""
