"""Finds where bursts of any length begin and end."""
