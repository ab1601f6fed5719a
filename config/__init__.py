"""The configuration: its keys, and its file."""
