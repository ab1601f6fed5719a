"""From directions to places."""
