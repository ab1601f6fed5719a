"""Geolocation: the pose of each station, and transmitter positions from lines of bearing."""
