"""Calibration of a simulator whose features are misplaced (Kleiber and others, 2014)."""
