"""Thirty problems of the kinds that people bring, spelt as they would spell them."""

from ._problems import PROBLEMS, Everyday

__all__ = ["PROBLEMS", "Everyday"]
