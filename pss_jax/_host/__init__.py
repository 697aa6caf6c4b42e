"""`minimize` and `curve_fit`: a search that Python drives, for any function."""
