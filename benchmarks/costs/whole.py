"""`minimize` on reconstructions: its time beside tuned peers, and its products."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from ..measure import duration, peak_memory
from ..whole.counting import Counter
from ..whole.peers import peers_for
from ..whole.problem import Problem
from ..whole.race import Race, chosen, race, row, spread, table
from ..whole.reconstructions import NOISE_BALLS, PROBLEMS
from ..whole.reference import reference

_LARGE = "motion blur, light"


def _race(problem: Problem) -> Race:
    truth = reference(problem)
    return race(problem, peers_for(problem, truth), truth, problem.key)


def pictures(words: Sequence[str] = (), side: int = 128) -> Iterator[str]:
    races = ((title, _race(build(side))) for title, build in chosen(PROBLEMS, words))
    yield from table(races)


def large(side: int = 512) -> Iterator[str]:
    problem = PROBLEMS[_LARGE](side)
    yield row(f"{_LARGE}, {side}²", _race(problem))
    peak = peak_memory(lambda: problem.statement().minimize())[1]
    yield f"its peak memory is {peak / (8 * sum(problem.A.shape)):.1f} times x and the data"


def _counts(
    problems: Mapping[str, Callable[[int], Problem]], words: Sequence[str], side: int
) -> Iterator[str]:
    """Describe the default call. Another, on the operator as two functions, counts products."""
    errors = []
    for title, build in chosen(problems, words):
        problem = build(side)
        truth, counter = reference(problem), Counter(problem.A)
        counted = replace(problem, A=counter.operator).statement().minimize()
        problem.statement(rtol=0, niter=8).minimize()
        began = time.process_time()
        result = problem.statement().minimize()
        seconds = time.process_time() - began
        errors.append(truth.error(result.x))
        yield (
            f"{title}: {result.niter} iterations, {duration(seconds)}, error {errors[-1]:.1e}, "
            f"{result.status}; as functions, {counter.products} products, "
            f"error {truth.error(counted.x):.1e}"
        )
    if errors:
        yield f"our error: {spread(errors, '.1e')}"


def counts(words: Sequence[str] = (), side: int = 128) -> Iterator[str]:
    return _counts(PROBLEMS, words, side)


def noise_balls(words: Sequence[str] = (), side: int = 128) -> Iterator[str]:
    return _counts(NOISE_BALLS, words, side)
