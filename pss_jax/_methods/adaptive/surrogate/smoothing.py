"""How far the surrogate goes by its model, and not by the best value, on a noisy problem.

While the values of a batch differ by far more than the noise, the best of them is the best point.
Once they do not, it is only the luckiest. The surrogate then fits more points, spreads them
further, and changes its region slowly. One share, from 0 to 1, blends the two ways.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, finite
from ...._problem.space import Space

_RATE = 0.4  # the weight of each new measurement of the noise
_FADING = 0.95  # in a batch without one
_LARGEST_RATIO = 1.5  # so that one outlier is soon forgotten
_STRIDE = 0.25  # the part of the model's step that the centre takes, where all is noise


class Smoothing(NamedTuple):
    ratio: Array  # of the noise to the differences between the values of a batch
    centre: Array  # where the steps of the models have led

    @classmethod
    def blank(cls, space: Space) -> "Smoothing | None":
        return cls(jnp.full((), 0.5, space.dtype), space.lower) if space.noisy else None

    @property
    def share(self) -> Array:
        return jnp.minimum(self.ratio, 1) ** 2

    def measured(self, values: Array, repeats: Array, earlier: Array) -> "Smoothing":
        """Learn from the marked `repeats` of a point, which once had the value `earlier`."""
        sound = jnp.isfinite(values)
        values, repeats, others = finite(values), sound & repeats, sound & ~repeats
        spread = _median(abs(values - _median(values, sound)), others)
        total = jnp.sum(abs(values - finite(earlier)), where=repeats)
        noise = divide(total, jnp.sum(repeats, dtype=total.dtype))
        seen = jnp.where(noise < _LARGEST_RATIO * spread, divide(noise, spread), _LARGEST_RATIO)
        learnt = self.ratio + _RATE * (seen.astype(self.ratio.dtype) - self.ratio)
        telling = jnp.any(repeats) & jnp.any(others) & (noise + spread > 0)
        return self._replace(ratio=jnp.where(telling, learnt, _FADING * self.ratio))

    def stepped(self, start: Array, end: Array) -> "Smoothing":
        return self._replace(centre=start + blend(1, _STRIDE, self.share) * (end - start))


def blend(exact: Array | float, noisy: Array | float, share: Array | None) -> Array | float:
    """Go from what suits exact values to what suits noise. Without a share there is no noise."""
    return exact if share is None else exact + share * (noisy - exact)


def _median(values: Array, marked: Array) -> Array:
    ordered, count = jnp.sort(jnp.where(marked, values, jnp.inf)), jnp.sum(marked)
    return finite(ordered[(count - 1) // 2] + ordered[count // 2]) / 2
