"""Signals in MATLAB and NumPy files."""
