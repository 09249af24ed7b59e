"""`minimize` on a real sinogram and a real k-space, beside their usual solvers."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from ..measure import clock, duration
from ..whole import mri_peers, scans
from ..whole.fista import fista
from ..whole.peers import peers_for
from ..whole.race import HEADER, chosen, race, row
from ..whole.reference import reference

#: These references are costly, and a tenth of the promise is enough to stop a peer by.
_DOUBT = 1e-4


def _sinogram(title: str, folder: Path) -> Iterator[str]:
    problem = scans.sinogram(folder)
    truth = reference(problem, _DOUBT)
    yield row(title, race(problem, peers_for(problem, truth), truth, problem.key, 1))


def _fista(title: str, folder: Path) -> Iterator[str]:
    problem = scans.k_space(folder, periodic=False)
    truth = reference(problem, _DOUBT)
    yield row(title, race(problem, [fista(problem)], truth, problem.key, 1))


def _sigpy(title: str, folder: Path) -> Iterator[str]:
    if not find_spec("sigpy"):
        yield f"{title}: left out, since sigpy is not installed"
        return
    problem = scans.k_space(folder, periodic=True)
    truth, given = reference(problem, _DOUBT), (*scans.coils(folder), problem.weight)
    peers = [mri_peers.sigpy(*given), fista(problem)]
    yield row(title, race(problem, peers, truth, problem.key, 1))
    x, seconds = clock(lambda: mri_peers.sigpy_app(*given).run())
    yield f"SigPy's default call takes {duration(seconds)}, and its error is {truth.error(x):.1e}"


def run(folder: Path | None, words: Sequence[str] = ()) -> Iterator[str]:
    if folder is None:
        raise SystemExit("whole-real needs --data, a folder that holds ct/ and mri/")
    rows = {"sinogram": _sinogram, "k-space": _fista, "k-space, periodic differences": _sigpy}
    yield HEADER
    for title, lines in chosen(rows, words):
        yield from lines(title, folder)
