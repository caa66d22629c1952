"""Searching a recipe's settings against labelled pixels."""
