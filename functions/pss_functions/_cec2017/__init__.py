"""The CEC2017 suite (Awad, Ali, Liang, Qu & Suganthan 2016)."""

from .entries import ENTRIES

__all__ = ["ENTRIES"]
