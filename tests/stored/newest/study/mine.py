from model import CENTRE

from pss_jax import Problem

bowl = Problem(
    lambda p: (p["a"] - CENTRE) ** 2 + p["b"] ** 2,
    {"a": -1, "b": -1},
    {"a": 1, "b": 1},
    constraints=lambda p: p["a"] - 0.5,
)
