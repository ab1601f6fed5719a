"""Finds where bursts of any length begin and end: `onset` triggers, `beam` finds the edges, and `finder` runs both."""
