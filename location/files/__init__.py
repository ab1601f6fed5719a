"""Reads files of bearings."""
