"""Finding the warp that lays one field over another."""
