"""Stacks to try the plugin on."""
