"""Polarimeters: their states, the reduction of their frames, and their calibration."""
