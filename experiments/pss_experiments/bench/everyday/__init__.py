"""Thirty problems of the kinds that people bring, spelt as they would spell them."""

from ._problems import PROBLEMS, Everyday
from ._tables import everyday, our_values, peer_values, ranks, solved_shares

__all__ = [
    "PROBLEMS",
    "Everyday",
    "everyday",
    "our_values",
    "peer_values",
    "ranks",
    "solved_shares",
]
