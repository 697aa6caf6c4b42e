"""The paper's experiments, from the study files in this folder."""

from ._reproduce import reproduce

__all__ = ["reproduce"]
