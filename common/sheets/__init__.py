"""A tolerant CSV reader, for sheets as people type them and as spreadsheets in any locale save them."""
