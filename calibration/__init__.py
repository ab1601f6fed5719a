"""Fitting, storing and applying channel and position corrections. Nothing here is public."""

#: The label of every reference that is taken from the receiver itself.
LIVE = "live"
