"""The compiled steps of a run on the host: ask and tell round real calls, or many generations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.compile import QUICK_TO_COMPILE, Tuning, call, tuning_for
from .._backend.transforms import exposing_nan
from .._drivers import noise
from .._drivers.covariance import Variables
from .._drivers.generations import generations
from .._drivers.job import Job
from .._drivers.result import Result
from .._drivers.stopping import StopRules
from .._drivers.uncertainty import with_points_counted
from .._methods import told
from .._methods.adaptive.method import AdaptivePSS
from .._methods.estimate import Sample
from .._methods.method import Method
from .._methods.state import Findings, State
from .._problem.evaluations import Evaluations
from .._problem.space import Space
from .compiled import Program

LONGEST_STRETCH = 4096  # generations in one compiled call
# One run of a method takes less time than compiling it.
_call = functools.partial(call, tuning=QUICK_TO_COMPILE)


def begin(key: Array, job: Job) -> State:
    if job.x0 is None:  # which has to be counted against the real budget
        job = job._replace(method=job.method._for_any_budget(jax.eval_shape(Space.of, job.problem)))
    return _call(_init, key, job)


def _tuning(space: Space, method: Method, compiled: bool) -> Tuning:
    """The optimiser moves last digits, which `PSS` and a compiled run's `stretch` have to keep."""
    if compiled or not isinstance(method, AdaptivePSS):
        return QUICK_TO_COMPILE
    return tuning_for(method.population * (space.size + (space.residuals or 0)) * space.size)


def ask(state: State, method: Method, compiled: bool) -> np.ndarray:
    return np.asarray(call(_ask, state, method, tuning=_tuning(state.space, method, compiled)))


def _sized(state: State, method: Method, batch: Evaluations) -> State:
    """Make room for the residuals and the constraints, so that `tell` compiles only once."""
    sizes = told.sizes(batch, state.space)
    return _call(_resized, state, method, **sizes) if sizes else state


def tell(
    state: State, job: Job, batch: Evaluations, compiled: bool
) -> tuple[State, np.ndarray, float, int]:
    """Give the new state, its candidates, its best value and the stop rule that holds."""
    state, batch = _sized(state, job.method, batch), _for_jax(batch, state.space)
    tuning = _tuning(state.space, job.method, compiled)
    arguments = state, job.method, job.stop, batch
    state, candidates, summary = call(_tell_and_ask, *arguments, tuning=tuning)
    best, reason = np.asarray(summary).tolist()
    return state, np.asarray(candidates), best, int(reason)


def recall(state: State, method: Method, earlier: Evaluations) -> State:
    return _call(_recall, state, method, _for_jax(earlier, state.space))


def with_tolerances(state: State, values: np.ndarray, sides: np.ndarray, crowded: bool) -> State:
    answer = _call(
        State.with_tolerances, state.replace(memory=None), values, sides, crowded=crowded
    )
    return answer.replace(memory=state.memory)


def under_noise(state: State, method: Method) -> State:
    return _call(_under_noise, state, method)


def estimated(state: State, draws: list[Evaluations], jump: float) -> tuple[State, Sample]:
    values = np.array([one.value for one in draws])
    outcome, sample = _call(noise.estimated, state.replace(memory=None), values, jump)
    return outcome.replace(memory=state.memory), sample


def stretch(
    state: State, job: Job, program: Program, until: int
) -> tuple[State, list[float], int, int]:
    """Go on to generation `until`. Give the state, the history, the stop rule and the NaNs."""
    space = state.space
    if space.residuals == 0 or (space.constrained and space.counts is None):
        rows = jax.ShapeDtypeStruct((1, space.size), float)
        state = _sized(state, job.method, jax.eval_shape(Program.__call__, program, rows))
    end, history, reason, nans = _call(_generations, state, job, program, np.int32(until))
    done = int(end.generation) - int(state.generation)
    return end, np.asarray(history)[:done].tolist(), int(reason), int(nans)


def result(state: State, job: Job, reason: int, sample: Sample | None) -> Result:
    job = job._replace(method=job.method._for_any_budget(state.space), x0=None)
    return jax.device_get(_call(_result, state, job, np.int32(reason), sample))


def variables(state: State) -> Variables:
    return jax.device_get(_call(Variables.of, state.space, state._flat_x))  # type: ignore[no-any-return]


def _for_jax(batch: Evaluations, space: Space) -> Evaluations:
    """Send no more than is needed, since each array that crosses to the device costs time."""
    value, violation = batch.value, None
    if space.constrained:
        # An infeasible point without a value still shows the way to the feasible ones.
        excused = np.isnan(value) & (batch.skipped | (batch.failure != ""))
        value = np.where(excused, -np.inf if space.maximize else np.inf, value)
        violation = batch.violation
    return batch._replace(
        value=value, violation=violation, constraints=None, skipped=None, failure=None, number=None
    )


def _result(state: State, job: Job, reason: Array, sample: Sample | None) -> Result:
    findings = job.method._findings(state) if sample is None else Findings.of_noisy(sample)
    return Result.of(state, with_points_counted(state, job.problem, reason), findings, job)


def _under_noise(state: State, method: Method) -> State:
    return method._under_noise(state)


def _init(key: Array, job: Job) -> State:
    return job.method.init(key, job.problem, job.x0)


def _ask(state: State, method: Method) -> Array:
    return method._candidates(state)


def _resized(state: State, method: Method, **sizes: Any) -> State:
    return method._resized(state, **sizes)


def _recall(state: State, method: Method, earlier: Evaluations) -> State:
    return method._recall(state, earlier)


def _tell_and_ask(
    state: State, method: Method, stop: StopRules, batch: Evaluations
) -> tuple[State, Array, Array]:
    state = method._tell(state, batch)
    summary = jnp.stack([state.fun, stop.reason(state, method).astype(float)])
    return state, method._candidates(state), summary


def _generations(
    state: State, job: Job, program: Program, until: Array
) -> tuple[State, Array, Array, Array]:
    end, rows = generations(state, job, lambda _, x: program(x), LONGEST_STRETCH, until)
    history = exposing_nan(rows["history"], end.tally.nans > 0)
    return end.state, history, end.reason, end.tally.nans
