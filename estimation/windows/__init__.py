"""From the statistics of a window to its sources, each with its error. See docs/errors.md."""
