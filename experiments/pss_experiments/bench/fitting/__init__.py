"""Benchmarks of curve fitting: hard fits, and many at once."""
