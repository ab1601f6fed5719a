"""Filters and decimates bands out of the stream, and aligns the channels' delays on the way."""
