"""The scorecard's scenes, and how their answers are scored."""
