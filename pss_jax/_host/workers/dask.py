"""Evaluate on a Dask cluster.

Dask cannot end a task, and it blames a worker's death on all the tasks that it had. So under a
time limit, or once a worker has died, each thread of the cluster evaluates in a child process.
"""

import math
from typing import Any

from ..calls import Calls
from ..evaluator import Points
from .children import InChild, end_children
from .pools import Answers, OnExecutor
from .remote import Answer, Task

_DIED: Answer = "crash: its Dask worker died"


class OnDask(OnExecutor):
    def __init__(self, calls: Calls, executor: Any, timeout: float, has_end: bool):
        super().__init__(calls, executor)
        self._suspected: set[int] = set()  # evaluations that a worker died with
        if timeout < math.inf or has_end:
            self._task = InChild(calls, timeout, on_cluster=True)

    def close(self) -> None:
        client = self._workers._client
        if isinstance(self._task, InChild) and client.status == "running":
            client.run(end_children, self._task.run, on_error="ignore")

    def _submit(self, points: Points) -> Answers:
        task = [self._task] if isinstance(self._task, InChild) else [_once, self._task]
        return self._workers.submit(*task, points, pure=False)  # type: ignore[no-any-return]

    def _answers(self, future: Answers, points: Points) -> list[Answer]:
        from distributed import KilledWorker

        answers = [_DIED] if isinstance(future.exception(), KilledWorker) else future.result()
        if answers != [_DIED] or self._suspected.issuperset(points):
            return answers
        self._suspected.update(points)
        if not isinstance(self._task, InChild):
            self._task = InChild(self.calls, math.inf, on_cluster=True)
        return []


def _once(task: Task, points: Points) -> list[Answer]:
    """By default, Dask would let a crashing point kill four workers before it told us."""
    from distributed import get_client, get_worker

    def deaths(dask_scheduler: Any, key: Any) -> int:
        return getattr(dask_scheduler.tasks.get(key), "suspicious", 0)

    is_retried = get_client().run_on_scheduler(deaths, key=get_worker().get_current_task())
    return [_DIED] if is_retried else task(points)
