"""The paper's experiments, from the study files in this folder."""

from ._reproduce import reproduce, select

__all__ = ["reproduce", "select"]
