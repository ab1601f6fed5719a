"""The array's pose, which is its position and heading, at any moment."""
