"""CSV as people type it and spreadsheets save it."""
