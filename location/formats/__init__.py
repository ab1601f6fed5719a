"""Writes bearings and fixes in the formats of other programs."""
