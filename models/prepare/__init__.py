"""Observations, and what is done to them before a fit: one origin, downsampling and stacking."""
