"""Evaluate a `Problem` by real calls of its functions, in Python or in workers."""
