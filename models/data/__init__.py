"""Observations, file readers, downsampling and the case studies' downloads."""
