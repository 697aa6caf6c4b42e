"""Problems from COCO and CEC2006, and the one counter through which every solver calls them."""

import contextlib
import functools
import math
import random
import tempfile
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

TARGETS = np.logspace(2, -8, 51)
INEQUALITY_TOLERANCE, EQUALITY_TOLERANCE = 1e-8, 1e-4
WIDE_BATCH = 1000
Vector = Callable[[np.ndarray], np.ndarray]


class BlackBox(NamedTuple):
    objective: Callable[[np.ndarray], float]
    lower: np.ndarray
    upper: np.ndarray
    optimum: float  # NaN if it is not known
    integer: np.ndarray
    inequalities: Vector | None = None
    equalities: Vector | None = None
    solution: np.ndarray | None = None  # a point that attains the optimum
    rounding: Callable[[float], float] | None = None  # of the values that a solver sees
    noisy: bool = False  # a solver sees error × exp(N) + N, for two standard normals


class Family(NamedTuple):
    """Some functions of one suite, at one size and budget."""

    suite: str
    dim: int | None
    budget: int
    functions: tuple[int, ...] = tuple(range(1, 25))
    instances: tuple[int, ...] = (6, 7)  # AdaptivePSS was tuned on 1 to 5
    repeats: int = 5  # of our runs on each instance; the peers are too slow for more than one
    values: Literal["exact", "rounded", "noisy"] = "exact"  # what the solvers see
    batch: int | None = None

    @property
    def variant(self) -> str:
        """Say how the row differs from its plain suite, if it does."""
        words = [] if self.values == "exact" else [self.values]
        return " ".join(words if self.batch is None else [*words, f"batch {self.batch}"])

    @property
    def label(self) -> str:
        size = "" if self.dim is None else f", n = {self.dim}"
        variant = f", {self.variant}" if self.variant else ""
        return f"{self.suite}{variant}{size}, {self.budget:,} evaluations"

    def load(self, function: int, instance: int) -> BlackBox:
        """CEC2006 has one instance of each function, whatever `instance` says."""
        if self.dim is None:
            box = _cec2006(function)
            return _rounded(box, 0) if self.values == "rounded" else box
        box = _coco(self.suite, function, self.dim, instance)
        if self.values == "rounded":
            return _rounded(box, box.optimum)  # or COCO's arbitrary offset would take the digits
        return box._replace(noisy=self.values == "noisy")


# No feasible point of g20 is known, and none of the solvers finds one of g22.
_CEC2006 = (*range(1, 20), 21, 23, 24)
_NOISY = 1, 2, 6, 8, 10, 13, 14, 17

FAMILIES = (
    Family("CEC2006", None, 20_000, _CEC2006, repeats=1),
    # Short runs are cheap, and these two are close contests, so they get more instances.
    Family("bbob-constrained", 5, 5_000, tuple(range(1, 55, 2)), instances=(6, 7, 8, 9, 10)),
    Family("bbob", 5, 250, instances=(6, 7, 8, 9, 10)),
    Family("bbob", 10, 10_000),
    Family("bbob", 5, 50_000),
    Family("bbob-mixint", 10, 10_000),
    Family("bbob", 10, 2_000, values="rounded"),
    Family("CEC2006", None, 5_000, _CEC2006, repeats=2, values="rounded"),
    Family("bbob", 10, 20_000, _NOISY, values="noisy"),
    Family("bbob", 5, 300, _NOISY, instances=(6,), repeats=10, values="noisy"),
    Family("bbob", 20, 100_000, instances=(6,), repeats=2, batch=WIDE_BATCH),
    Family("bbob-largescale", 160, 40_000, instances=(6,), repeats=1),
)


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Counter:
    """The objective, which keeps the least exact value at a feasible point within the budget.

    Under noise a solver cannot tell which point that was, so only the one it hands back counts.
    """

    def __init__(self, box: BlackBox, budget: int, seed: int = 0):
        self.box, self.budget, self.calls, self.least = box, budget, 0, np.inf
        self._stepped, self._solved = bool(box.integer.any()), False
        self._normal = random.Random(seed).gauss  # quicker than NumPy for one number

    @property
    def error(self) -> float:
        return self.least - self.box.optimum

    @property
    def finished(self) -> bool:
        return self._solved or self.calls == self.budget

    def __call__(self, x: np.ndarray) -> float:
        if self.finished:
            raise Finished
        box, self.calls = self.box, self.calls + 1
        x = self._allowed(x)
        value = float(box.objective(x))
        if box.noisy:
            return (value - box.optimum) * math.exp(self._normal()) + self._normal()
        if value < self.least and self._is_feasible(x):
            self.least = value
            self._solved = bool(self.error <= TARGETS[-1])
        return value if box.rounding is None else box.rounding(value)

    def hand_back(self, x: np.ndarray) -> None:
        """Take the answer to a noisy problem."""
        x = self._allowed(x)
        self.least = float(self.box.objective(x)) if self._is_feasible(x) else np.inf

    def _allowed(self, x: np.ndarray) -> np.ndarray:
        if self._stepped:
            x = np.where(self.box.integer, np.rint(x), x)
        return np.minimum(np.maximum(x, self.box.lower), self.box.upper)  # quicker than clip

    def _is_feasible(self, x: np.ndarray) -> bool:
        inequalities, equalities = self.box.inequalities, self.box.equalities
        if inequalities is not None and not np.all(inequalities(x) <= INEQUALITY_TOLERANCE):
            return False
        return equalities is None or bool(np.all(abs(equalities(x)) <= EQUALITY_TOLERANCE))


def least_error(
    solver: Callable[[Counter, int], Any], box: BlackBox, budget: int, seed: int
) -> float:
    counter = Counter(box, budget, seed)
    with contextlib.suppress(Finished):
        solver(counter, seed)
    return counter.error


def six_digits(value: float) -> float:
    return float(f"{value:.6g}")


def five_digits(value: float) -> float:
    return float(f"{value:.5g}")


def as_float32(value: float) -> float:
    return float(np.float32(value))


def score(errors: Any) -> np.ndarray:
    """Give the share of the targets that each error reaches."""
    return np.mean(np.asarray(errors)[..., None] <= TARGETS, axis=-1)


def _rounded(box: BlackBox, offset: float) -> BlackBox:
    """Show six digits of every value. That keeps a constraint's sign, so feasibility stands."""

    def cut(function: Vector | None) -> Vector | None:
        if function is None:
            return None
        return lambda x: np.array([six_digits(value) for value in function(x).tolist()])

    return box._replace(
        rounding=lambda value: six_digits(value - offset),
        inequalities=cut(box.inequalities),
        equalities=cut(box.equalities),
    )


@functools.cache
def _coco(suite: str, function: int, dim: int, instance: int) -> BlackBox:
    import cocoex

    problems = cocoex.Suite(suite, f"instances: {instance}", f"dimensions: {dim}")
    problem = problems.get_problem_by_function_dimension_instance(function, dim, instance)
    # COCO tells the optimum only by writing a file in the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        optimum = float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))
    integer = np.arange(dim) < problem.number_of_integer_variables
    inequalities = problem.constraint if problem.number_of_constraints else None
    return BlackBox(
        problem, problem.lower_bounds, problem.upper_bounds, optimum, integer, inequalities
    )


@functools.cache
def _cec2006(function: int) -> BlackBox:
    import pygmo

    definition = pygmo.cec2006(function)
    problem = pygmo.problem(definition)
    lower, upper = problem.get_bounds()
    split = 1 + problem.get_nec()  # the objective, the equalities, and then the inequalities
    return BlackBox(
        lambda x: problem.fitness(x)[0],
        lower,
        upper,
        float(problem.fitness(definition.best_known())[0]),
        np.zeros(len(lower), bool),
        (lambda x: problem.fitness(x)[split:]) if problem.get_nic() else None,
        (lambda x: problem.fitness(x)[1:split]) if problem.get_nec() else None,
    )
