"""The benchmarks behind `pss-jax bench`. The docs hold their figures."""

from ._parts import bench

__all__ = ["bench"]
