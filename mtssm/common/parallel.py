"""Share work among threads or processes, report its progress, and stop it on Ctrl-C.

The kernels release the interpreter's lock, so threads use all cores. Work is always cut into the
same pieces, however many threads there are, which keeps the draws for a seed the same.

A `Team` of threads works on one fit. `repeat` runs many seeded jobs on any
`concurrent.futures.Executor`, with the same result on each.
"""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.errors import MtssmError, check_count

Item = TypeVar("Item")
Result = TypeVar("Result")
Report = Callable[[float], None]
Progress = bool | Report


def available_cores() -> int:
    """Count the cores that this process may use, within a container's quota."""
    from loky import cpu_count

    return cpu_count()


@contextmanager
def reporter(progress: Progress, title: str) -> Iterator[Report]:
    """Turn a `progress` argument into a function of the share that is done."""
    if callable(progress) or not progress:
        yield progress or (lambda share: None)
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar:30}| {elapsed}"
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr  # Jupyter paints stderr red.
    with tqdm(total=1.0, file=stream, desc=title, bar_format=layout, leave=False) as bar:
        yield lambda share: bar.update(share - bar.n) and None


# BLAS is held to one thread while any team works, so that it does not fight the chains. A team adds
# a limit when it starts and undoes the newest when it ends, so the last to end undoes the first.
_blas_limits: list[Any] = []
_blas_lock = threading.Lock()


@functools.cache
def _blas_libraries() -> Any:
    """Find the BLAS libraries of NumPy and SciPy."""
    import scipy.linalg  # noqa: F401  (SciPy's must be loaded to be found.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Team:
    """Threads for one computation; use it in a `with` block.

    `report` is called in the thread that made the team. An exception that it raises, like
    Ctrl-C, stops all work and passes on to the caller.
    """

    def __init__(self, cores: int | None = None, report: Report | None = None) -> None:
        self.cores, self.report = cores or available_cores(), report or (lambda share: None)
        self.owner, self.stopped = threading.get_ident(), False
        self.lock, self.done, self.total = threading.Lock(), 0, 0

    def __enter__(self) -> Self:
        self.pool = futures.ThreadPoolExecutor(self.cores)
        with _blas_lock:
            _blas_limits.append(_blas_libraries().limit(limits=1, user_api="blas"))
        return self

    def __exit__(self, *_: object) -> None:
        self.stopped = True
        self.pool.shutdown(cancel_futures=True)
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()

    def expect(self, total: int) -> None:
        """Start counting towards a total amount of work."""
        self.done, self.total = 0, total

    def advance(self, amount: int) -> None:
        """Count work as done. Long jobs call this often, because it is where they are stopped."""
        if self.stopped:
            raise futures.CancelledError
        with self.lock:
            self.done += amount
        if threading.get_ident() == self.owner:
            self.report(min(self.done / self.total, 1.0) if self.total else 0.0)

    def meanwhile(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Start a job beside the other work; return a function that waits for its result."""
        return job if self.cores == 1 else self.pool.submit(job).result

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run a job on each item, and return the results in order."""
        items = list(items)
        if self.cores == 1 or len(items) == 1 or threading.get_ident() != self.owner:
            return [job(item) for item in items]
        started = [self.pool.submit(job, item) for item in items]
        while True:
            finished, waiting = futures.wait(started, 0.05, return_when=futures.FIRST_EXCEPTION)
            for future in finished:
                future.result()
            self.advance(0)
            if not waiting:
                return [future.result() for future in started]


Job = Callable[[Team, np.random.Generator], Any]

_RUNS_A_TASK = 10


def repeat(
    jobs: Sequence[Job], runs: int, seed: int, executor: futures.Executor | None, progress: Progress
) -> list[list[Any]]:
    """Run each job `runs` times, every run on a random stream of its own; return results by job."""
    check_count("The number of runs", runs, 1)
    check_count("seed", seed, 0)
    if executor is None and available_cores() > 1:
        # Unlike the standard process pool, loky's needs no __main__ guard and suits notebooks.
        from loky import get_reusable_executor

        executor = get_reusable_executor(available_cores())
    pieces = [range(runs)[start : start + _RUNS_A_TASK] for start in range(0, runs, _RUNS_A_TASK)]
    tasks = [
        functools.partial(_task, job, seed, number, piece)
        for number, job in enumerate(jobs)
        for piece in pieces
    ]
    results = [result for task in run_tasks(tasks, executor, progress) for result in task]
    return [results[start : start + runs] for start in range(0, len(results), runs)]


def run_tasks(
    tasks: Sequence[Callable[[], Result]], executor: futures.Executor | None, progress: Progress
) -> list[Result]:
    """Run each task on an executor, or here if there is none; return the results in order."""
    if not isinstance(executor, futures.Executor | None):
        cause = f"executor must be a concurrent.futures.Executor; got a {type(executor).__name__}."
        raise MtssmError(f"{cause} For a Dask client, pass client.get_executor().")
    started, results = [executor.submit(task) for task in tasks] if executor else [], []
    try:
        with reporter(progress, "Fitting") as report:
            report(0.0)
            for wait in [future.result for future in started] or tasks:
                results.append(wait())
                report(len(results) / len(tasks))
    finally:
        for future in started:
            future.cancel()
    return results


def _task(job: Job, seed: int, number: int, runs: range) -> list[Any]:
    with Team(cores=1) as team:
        return [job(team, np.random.default_rng([seed, number, run])) for run in runs]


def share_with_interval(hits: np.ndarray) -> Floats:
    """Return (share, lower, upper) over the first axis, with Wilson's 95% interval."""
    from scipy.stats import binomtest

    tests = (binomtest(int(count), len(hits)) for count in np.ravel(hits.sum(0)))
    limits = [(test.statistic, *test.proportion_ci(method="wilson")) for test in tests]
    return np.transpose(limits).reshape(3, *hits.shape[1:])
