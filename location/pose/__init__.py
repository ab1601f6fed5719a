"""Where an array was, and where it pointed, at any moment."""
