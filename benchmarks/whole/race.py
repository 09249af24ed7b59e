"""Our default call beside a tuned peer, as a row of a table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..measure import duration, in_turns
from .oracle import PROMISE, Peer
from .problem import Problem
from .reference import Reference

T = TypeVar("T")


def chosen(rows: Mapping[str, T], words: Sequence[str]) -> Iterator[tuple[str, T]]:
    """Yield the rows whose title holds one of the `words`, or all if there are none."""
    for title, row in rows.items():
        if not words or any(word.lower() in title.lower() for word in words):
            yield title, row


class Race(NamedTuple):
    #: Our time over the peer's.
    ratio: float
    seconds: float
    niter: int
    error: float
    status: str
    peer_niter: int
    peer_reached: bool


def race(problem: Problem, peer: Peer, truth: Reference, key: str, rounds: int = 2) -> Race:
    """Time both in turns, after a call of each that compiles. Ours reads the problem each time."""

    def ours():
        return problem.statement().minimize()

    theirs, outcome = peer.tuned(key, truth)
    result = ours()
    times = in_turns([ours, theirs], budget=1.0, least=rounds)
    return Race(
        float(np.median(times[:, 0] / times[:, 1])),
        float(np.median(times[:, 0])),
        result.niter,
        truth.error(result.x),
        result.status,
        outcome.niter,
        outcome.error <= PROMISE,
    )


def spread(values: Sequence[float], form: str) -> str:
    return f"median {np.median(values):{form}}, from {min(values):{form}} to {max(values):{form}}"


def row(title: str, race: Race, faster: bool) -> str:
    """Describe a race. Its ratio is the peer's time over ours if `faster`."""
    bound = "" if race.peer_reached else "over " if faster else "under "
    status = "" if race.status == "converged" else f" ({race.status})"
    return (
        f"| {title} | {bound}{1 / race.ratio if faster else race.ratio:.2f} "
        f"| {duration(race.seconds)} | {race.niter}, {race.peer_niter} | {race.error:.1e}{status} |"
    )


def header(faster: bool) -> str:
    label = "Times faster" if faster else "Times the peer's time"
    return f"| Problem | {label} | Our time | Iterations: ours, the peer's | Our error |"


def table(races: Iterable[tuple[str, Race]], faster: bool) -> Iterator[str]:
    """Yield the rows as they are run, and then a summary."""
    yield header(faster)
    done = []
    for title, each in races:
        done.append(each)
        yield row(title, each, faster)
    if done:
        yield f"ratio: {spread([1 / r.ratio if faster else r.ratio for r in done], '.2f')}"
        yield f"our error: {spread([r.error for r in done], '.1e')}"
