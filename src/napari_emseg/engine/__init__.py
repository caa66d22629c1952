"""Preview and run: the same functions with the same resolved numbers."""
