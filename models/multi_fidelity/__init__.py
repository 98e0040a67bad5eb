"""Calibration of a simulator run at several fidelities (Kleiber and others, 2013)."""
