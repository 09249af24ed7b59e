"""Our default call beside tuned peers, as a row of a table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..measure import duration, in_turns
from .oracle import PROMISE, Peer
from .problem import Problem
from .reference import Reference

T = TypeVar("T")
HEADER = (
    "| Problem | Times faster | Fastest peer | Our time | Iterations: ours, the peer's | Our error "
    "| Times faster than the others |"
)


def chosen(rows: Mapping[str, T], words: Sequence[str]) -> Iterator[tuple[str, T]]:
    """Yield the rows whose title holds one of the `words`, or all if there are none."""
    for title, row in rows.items():
        if not words or any(word.lower() in title.lower() for word in words):
            yield title, row


class Rival(NamedTuple):
    name: str
    #: Its time over ours. That is a lower bound if it has not `reached` the promised error.
    ratio: float
    niter: int
    reached: bool

    def __str__(self) -> str:
        return f"{'' if self.reached else 'over '}{self.ratio:.2g}"


class Race(NamedTuple):
    #: The fastest that has reached the error comes first.
    rivals: list[Rival]
    seconds: float
    niter: int
    error: float
    status: str


def race(problem: Problem, peers: list[Peer], truth: Reference, key: str, rounds: int = 2) -> Race:
    """Time all in turns, after a call of each that compiles. Ours reads the problem each time."""

    def ours():
        return problem.statement().minimize()

    calls, outcomes = zip(*(peer.tuned(key, truth) for peer in peers), strict=True)
    result = ours()
    times = in_turns([ours, *calls], budget=1.0, least=rounds)
    ratios = np.median(times[:, 1:] / times[:, :1], axis=0)
    rivals = [
        Rival(peer.name, float(ratio), outcome.niter, outcome.error <= PROMISE)
        for peer, ratio, outcome in zip(peers, ratios, outcomes, strict=True)
    ]
    rivals.sort(key=lambda rival: (not rival.reached, rival.ratio))
    seconds = float(np.median(times[:, 0]))
    return Race(rivals, seconds, result.niter, truth.error(result.x), result.status)


def spread(values: Sequence[float], form: str) -> str:
    return f"median {np.median(values):{form}}, from {min(values):{form}} to {max(values):{form}}"


def row(title: str, race: Race) -> str:
    best, *others = race.rivals
    status = "" if race.status == "converged" else f" ({race.status})"
    return (
        f"| {title} | {best} | {best.name} | {duration(race.seconds)} | {race.niter}, {best.niter} "
        f"| {race.error:.0e}{status} | {', '.join(f'{r.name} {r}' for r in others)} |"
    )


def table(races: Iterable[tuple[str, Race]]) -> Iterator[str]:
    """Yield the rows as they are run, and then a summary."""
    yield HEADER
    done = []
    ratios = defaultdict(list)
    for title, each in races:
        done.append(each)
        ratios["the fastest peer"].append(each.rivals[0].ratio)
        for rival in each.rivals:
            ratios[rival.name].append(rival.ratio)
        yield row(title, each)
    for name, values in ratios.items():
        wins = sum(value > 1 for value in values)
        yield f"times faster than {name}: {spread(values, '.2g')}; {wins} wins in {len(values)}"
    if done:
        yield f"our error: {spread([r.error for r in done], '.1e')}"
