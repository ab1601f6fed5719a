"""Offline work: the paper's experiments, and checking and designing arrays. Nothing here is public."""
