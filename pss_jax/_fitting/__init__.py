"""Curve fitting with SciPy's conventions."""
