"""Choose between real calls and a program, and run a search to its end."""

from collections.abc import Callable

from .._drivers.progress import progress_bar
from .._drivers.stopping import Status
from .checkpointer import Checkpointer
from .loop import Search
from .workers.deadline import Deadline
from .workers.evaluator import Evaluator, InThisThread


def choose_calls(search: Search, jit: bool | None, evaluator: Evaluator, recalls: bool) -> None:
    functions = search.functions
    # Why real calls are needed, and for those that `jit=True` cannot overrule, its error.
    needs = [
        (
            not isinstance(evaluator, InThisThread),
            "workers or a timeout were given",
            "workers and timeout need real calls, so they cannot go with jit=True",
        ),
        (
            functions.noise is not None,
            "the problem is stochastic",
            "minimize does not compile a stochastic Problem; pss_run does",
        ),
        (
            search.job.problem.stochastic,
            "it is noisy",
            "compiled, a noisy fun would lose its noise; pass jit=False",
        ),
        (functions.gives_choices, "JAX cannot hold a category's choice", None),
        (jit is not None and not jit, "jit is False", None),
        (
            any(constraint.is_kept for constraint in functions.constraints),
            "a program could not keep it from infeasible points",
            None,
        ),
        (recalls, "a program would repeat earlier evaluations", None),
    ]
    for holds, why, error in needs:
        if holds and jit and error:
            raise ValueError(error)
        if holds and not jit:
            return search.use_real_calls(why)
    return search.compile() if jit else search.compile_if_verified()


def finish(
    search: Search,
    checkpointer: Checkpointer,
    notify: Callable[[Search], bool] | None,
    deadline: Deadline,
    progress: bool | None,
) -> None:
    """Advance to the end, with what only the host can do between generations."""
    budget = search.job.method.evaluations
    try:
        with progress_bar(progress, budget, "eval", search.spent) as bar:
            shown = search.spent
            while not search.finished:
                if not search.advance(single=notify is not None):
                    continue
                bar.update(search.spent - shown)
                shown = search.spent
                checkpointer.write(search.state, search.log)
                if notify is not None:
                    with search.functions.as_called():
                        if notify(search):
                            search.reason = search.reason or Status.CALLBACK_STOPPED
                if deadline.passed and not search.finished:
                    search.reason = Status.OUT_OF_TIME
    finally:
        checkpointer.write(search.state, search.log, now=True)
