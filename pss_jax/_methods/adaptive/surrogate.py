"""The local stage for short budgets: trust-region steps on a quadratic model.

The model is fitted to the nearest points evaluated so far, so none of them is spent on a gradient
alone. Its curvature gives the trust region its shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.points import Points, select
from ..._problem.space import Space
from .context import Generation, Proposal, Report
from .linalg import divide, dot, spread_out
from .quadratic import coefficients, fit, least_point
from .tuning import Tuning


class Ellipsoid(NamedTuple):
    """The trust region: in boxes, it is the image of the unit ball under `axes`."""

    axes: Array
    inverse: Array
    curvatures: Array  # the last model's, along the axes

    @classmethod
    def ball(cls, radius: Array | float, space: Space) -> "Ellipsoid":
        eye, radius = jnp.eye(space.size, dtype=space.dtype), jnp.asarray(radius, space.dtype)
        return cls(eye * radius, eye / radius, jnp.zeros(space.size, space.dtype))

    def stretched(self, factors: Array, tuning: Tuning) -> "Ellipsoid":
        factors = jnp.minimum(factors, tuning.model_longest / jnp.linalg.norm(self.axes, axis=0))
        factors = factors.astype(self.axes.dtype)
        return Ellipsoid(
            self.axes * factors[None], self.inverse / factors[:, None], self.curvatures * factors**2
        )

    def reshaped(
        self, curvatures: Array, directions: Array, slope: Array, tuning: Tuning
    ) -> "Ellipsoid":
        """Go part of the way to the shape of a model's level sets, keeping the volume."""
        turned = Ellipsoid(dot(self.axes, directions), dot(directions.T, self.inverse), curvatures)
        stiffness = jnp.log(
            abs(curvatures) + tuning.model_slope * slope + jnp.finfo(slope.dtype).tiny
        )
        stiffness = jnp.clip(stiffness - jnp.mean(stiffness), -2.3, 2.3)
        return turned.stretched(
            jnp.exp(tuning.model_shape_rate * (jnp.mean(stiffness) - stiffness)), tuning
        )


class Surrogate(NamedTuple):
    archive: Points  # an infinite value marks a free row
    region: Ellipsoid
    rows: Array  # the next candidates
    lengths: Array  # their distances from the centre, in radii
    logarithmic: Array
    polishing: Array  # whether it began at the best point
    stalled: Array  # generations since it last improved

    @classmethod
    def blank(cls, population: int, space: Space) -> "Surrogate":
        size = max(2 * coefficients(space.size), 2 * population)
        archive = Points(
            jnp.zeros((size, space.size), space.dtype), jnp.full(size, jnp.inf, float), None
        )
        rows, no = jnp.zeros((population, space.size), space.dtype), jnp.zeros((), bool)
        return cls(
            archive, Ellipsoid.ball(1, space), rows, rows[:, 0], no, no, jnp.zeros((), jnp.int32)
        )

    @property
    def period(self) -> int:
        return 1

    def first_turn(self, population: int, space: Space, tuning: Tuning) -> float:
        return tuning.surrogate_opening * space.size / population

    def propose(self, population: int, space: Space) -> Proposal:
        return Proposal(self.rows, self.logarithmic, jnp.ones(population, bool))

    def learn(
        self, told: Generation, unpolished: Array, resuming: Array, opening: Array
    ) -> tuple["Surrogate", Report]:
        """Refit the model and step on it, or start again if there is no more to gain."""
        space, tuning = told.space, told.tuning
        first = self._replace(
            region=Ellipsoid.ball(tuning.model_radius, space), logarithmic=told.best.small
        )
        z = spread_out(told.normal().at[0].set(0))
        stage = select(opening, first, self)._stepped(told, z)

        record, eps = jnp.min(stage.archive.value), float(jnp.finfo(space.dtype).eps)
        spread = jnp.min(jnp.where(told.batch.value > record, told.batch.value - record, jnp.inf))
        converged = (spread <= 10 * eps * abs(record)) | ~(jnp.linalg.norm(stage.region.axes) > eps)
        hopeless = (
            tuning.model_hope * (jnp.max(told.batch.value) - record)
            < record - told.best.point.value
        )
        rough = stage.stalled >= tuning.model_patience
        ended = converged | hopeless | rough
        over = ended | (resuming & unpolished & ~opening)
        report = Report(
            stepped=jnp.ones((), bool),
            explored=~self.polishing,
            polishing=(over | opening) & unpolished,
            smooth=converged | hopeless,
            rough=rough & ~self.polishing,
            optimum=jnp.where(ended & ~rough & ~self.polishing, record, jnp.inf),
        )
        return select(over, stage._restarted(told, unpolished, z), stage), report

    def _stepped(self, told: Generation, z: Array) -> "Surrogate":
        """Propose the model's least point, and points near it along the other rows of `z`."""
        batch, space, tuning = told.batch, told.space, told.tuning
        viewed = jax.vmap(told.magnitudes.to_logarithmic, (0, None))(batch.x, space)
        pool = self.archive.join(batch._replace(x=jnp.where(self.logarithmic, viewed, batch.x)))
        centre, record = pool.take(pool.leader()), jnp.min(self.archive.value)
        improved = centre.value < record
        growth = jnp.clip(
            tuning.model_growth * self.lengths[batch.leader()],
            tuning.model_least_growth,
            tuning.model_most_growth,
        )
        growth = jnp.where(improved, jnp.where(record < jnp.inf, growth, 1), tuning.model_shrinkage)
        region = self.region.stretched(growth, tuning)

        offsets = dot(divide(pool.x - centre.x[None], space.width[None]), region.inverse.T)
        distances = jnp.where(jnp.isfinite(pool.value), jnp.linalg.norm(offsets, axis=1), jnp.inf)
        nearest = Points(offsets, distances, None).order()[: len(self.archive.value)]
        archive = pool.take(nearest)
        gradient, hessian = fit(
            offsets[nearest],
            archive.value - centre.value,
            tuning.model_memory * region.curvatures,
            tuning,
        )

        downhill = -dot(gradient, region.inverse)
        pressing = jnp.where(downhill < 0, centre.x <= space.lower, centre.x >= space.upper)
        step, curvatures, directions = least_point(
            gradient, hessian, jnp.where(pressing[:, None], region.axes, 0)
        )
        scatter = tuning.model_scatter * jnp.maximum(
            jnp.linalg.norm(step), tuning.model_least_scatter
        )
        steps = (tuning.model_lag * step[None] + scatter * z).at[0].set(step)
        rows = centre.x[None] + dot(steps, region.axes.T) * space.width[None]
        if space.step is not None:
            rows += tuning.model_integer * z * space.reach(centre.x)[None] * space.size**0.5
        reshaped = region.reshaped(curvatures, directions, jnp.linalg.norm(gradient), tuning)
        informed = jnp.sum(archive.value < jnp.inf, dtype=jnp.int32) > 2 * space.size
        return self._replace(
            archive=archive,
            region=select(informed, reshaped, region),
            rows=rows,
            lengths=jnp.linalg.norm(steps, axis=1),
            stalled=jnp.where(improved, 0, self.stalled + 1),
        )

    def _restarted(self, told: Generation, unpolished: Array, z: Array) -> "Surrogate":
        """Start at the best point to polish it, or else anywhere."""
        best, space, tuning = told.best, told.space, told.tuning
        u, polishing = told.uniform(space.size + 1), unpolished & best.point.informative
        logarithmic = jnp.where(polishing, best.small, best.draw_view(u[-1], tuning))
        centre = jnp.where(polishing, best.place(logarithmic), space.lower + u[:-1] * space.width)
        radius = jnp.where(polishing, tuning.polish_radius, tuning.model_restart_radius).astype(
            space.dtype
        )
        return self.blank(len(z), space)._replace(
            region=Ellipsoid.ball(radius, space),
            rows=centre[None] + radius * z * space.width[None],
            logarithmic=logarithmic,
            polishing=polishing,
        )
