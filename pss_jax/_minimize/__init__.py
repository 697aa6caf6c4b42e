"""`minimize`: any Python function, with SciPy's conventions."""
