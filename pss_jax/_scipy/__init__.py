"""`minimize` and `curve_fit`: SciPy's arguments in, and the result in SciPy's terms."""
