"""Bearings-only localisation: from lines of bearing to a position and its error ellipse."""
