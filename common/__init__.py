"""General helpers that know nothing of radio: errors, files, units, settings and SIMD. Nothing here is public."""
