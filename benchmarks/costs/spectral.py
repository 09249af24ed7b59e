"""`minimize` where ``A'A`` is periodic, beside ADMM with an FFT solve."""

from collections.abc import Iterator, Sequence

from ..measure import peak_memory
from ..whole.periodic import PERIODIC
from ..whole.race import HEADER, Race, chosen, race, row, table
from ..whole.reference import reference

_LARGE = "colour, Gaussian, light"


def _races(words: Sequence[str], side: int) -> Iterator[tuple[str, Race]]:
    rows = {
        f"{title}, {'single' if single else 'double'}": (build, single)
        for title, build in PERIODIC.items()
        for single in (False, True)
    }
    for title, (build, single) in chosen(rows, words):
        exact = build(side, False)[0]
        problem, peer = build(side, single)
        yield title, race(problem, [peer], reference(exact, doubt=1e-4), exact.key)


def run(words: Sequence[str] = (), side: int = 256) -> Iterator[str]:
    yield from table(_races(words, side))


def large(words: Sequence[str] = (), side: int = 1024) -> Iterator[str]:
    exact = PERIODIC[_LARGE](side, False)[0]
    truth = reference(exact, doubt=2e-4)
    yield HEADER
    for precision, single in chosen({"double": False, "single": True}, words):
        problem, peer = PERIODIC[_LARGE](side, single)
        title = f"{_LARGE}, {precision}, {side}²"
        yield row(title, race(problem, [peer], truth, exact.key, rounds=1))
        ours = peak_memory(lambda problem=problem: problem.statement().minimize())[1]
        # The peer's memory does not grow with its iterations.
        theirs = peak_memory(lambda peer=peer: peer.run(peer.first, 2, None))[1]
        yield (
            f"{title}: {ours / theirs:.2f} times the peer's memory, "
            f"{ours / 1e6:.0f} MB beside {theirs / 1e6:.0f} MB"
        )
