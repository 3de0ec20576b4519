"""Run many seeded jobs on any `concurrent.futures.Executor`, with the same result on each."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np

from mtssm.arrays import Floats
from mtssm.errors import MtssmError, check_count
from mtssm.team import Progress, Team, available_cores, reporter

Job = Callable[[Team, np.random.Generator], Any]

_RUNS_A_TASK = 10


def repeat(
    jobs: Sequence[Job], runs: int, seed: int, executor: Executor | None, progress: Progress
) -> list[list[Any]]:
    """Run each job `runs` times, every run on a random stream of its own; return results by job."""
    check_count("The number of runs", runs, 1)
    check_count("seed", seed, 0)
    if executor is None:
        # Unlike the standard process pool, loky's needs no __main__ guard and suits notebooks.
        from loky import get_reusable_executor

        executor = get_reusable_executor(available_cores())
    elif not isinstance(executor, Executor):
        raise MtssmError(
            f"executor must be a concurrent.futures.Executor; got a {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    pieces = [range(runs)[start : start + _RUNS_A_TASK] for start in range(0, runs, _RUNS_A_TASK)]
    futures = [
        [executor.submit(_task, job, seed, number, piece.start, piece.stop) for piece in pieces]
        for number, job in enumerate(jobs)
    ]
    flat = [future for row in futures for future in row]
    try:
        with reporter(progress, "Fitting") as report:
            report(0.0)
            for done, future in enumerate(as_completed(flat), 1):
                future.result()
                report(done / len(flat))
    finally:
        for future in flat:
            future.cancel()
    return [[result for future in row for result in future.result()] for row in futures]


def _task(job: Job, seed: int, number: int, start: int, stop: int) -> list[Any]:
    with Team(cores=1) as team:
        return [job(team, np.random.default_rng([seed, number, run])) for run in range(start, stop)]


def share_with_interval(hits: np.ndarray) -> Floats:
    """Return (share, lower, upper) over the first axis, with Wilson's 95% interval."""
    share, spread = hits.mean(0), 1.96**2 / len(hits)
    reach = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    limits = (share + spread / 2 + np.array([-reach, reach])) / (1 + spread)
    return np.array([share, *limits.clip(0, 1)])
