"""Fitting, storing and applying channel and position corrections. Nothing here is public."""
