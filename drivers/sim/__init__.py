"""The simulator: a source of synthetic samples from an array of antennas."""
