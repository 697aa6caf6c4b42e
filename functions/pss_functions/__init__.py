"""Benchmark objectives for any JAX optimiser, each with its box and its optimum."""

from . import concrete_beam, packing
from ._catalogue import dimensions, get, names, optimum

__all__ = ["concrete_beam", "dimensions", "get", "names", "optimum", "packing"]
