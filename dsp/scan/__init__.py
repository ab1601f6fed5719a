"""Finds every signal in the stream: its bins, its time and its covariance. See docs/method.md."""
