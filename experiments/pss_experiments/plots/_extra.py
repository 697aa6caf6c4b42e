"""Imported first, so that a missing Matplotlib is explained."""

from pss_jax.extend import require

require("matplotlib", "plot")
