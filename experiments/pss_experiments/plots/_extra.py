"""Imported first, so that a missing Matplotlib is explained."""

from pss_functions._messages import require

require("matplotlib", "plot")
