"""Time our default call for each row of the table, in this checkout and in another one.

Each checkout has its own process, and the two take turns. Both run this checkout's cases.
"""

import argparse
import multiprocessing
import os
import sys
from collections import Counter
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from . import ONE_THREAD

_HERE = Path(__file__).parents[1]


def _trace(case: Any) -> str:
    """Return the methods that end the solves of one call, and the sum of their iterations."""
    from pyproximal_composite import CompositeProx

    base = next(cls for cls in CompositeProx.__mro__ if "solve" in vars(cls))
    solve = base.solve
    results = []

    def recorded(*arguments: Any) -> Any:
        results.append(solve(*arguments))
        return results[-1]

    base.solve = recorded
    try:
        case.ours()
    finally:
        base.solve = solve
    methods = Counter(result.method for result in results)
    return f"{', '.join(methods)}; {sum(result.niter for result in results)}"


def _serve(checkout: Path, connection: Connection) -> None:
    """Build the case that a message names, or time the last one if the message is None."""
    sys.path.insert(0, str(checkout))
    import pyproximal_composite

    if not Path(pyproximal_composite.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} holds no pyproximal_composite")
    from .measure import clock
    from .table import CASES

    connection.send(list(CASES))
    case: Any = None
    with suppress(EOFError):
        while True:
            if (request := connection.recv()) is None:
                connection.send(clock(case.ours)[1])
                continue
            name, factor = request
            case = CASES[name](factor)
            case.ours()
            connection.send(_trace(case))


class _Checkout:
    def __init__(self, folder: Path) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        context.Process(target=_serve, args=(folder.resolve(), theirs), daemon=True).start()
        theirs.close()
        self.cases: list[str] = self._connection.recv()

    def build(self, name: str, factor: int) -> str:
        self._connection.send((name, factor))
        return str(self._connection.recv())

    def seconds(self) -> float:
        self._connection.send(None)
        return float(self._connection.recv())


def main() -> None:
    os.environ.update(ONE_THREAD)
    import numpy as np

    from .measure import duration

    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout, such as a worktree of a release")
    parser.add_argument("cases", nargs="*", help="all by default")
    parser.add_argument("--factor", type=int, default=1, help="grow each problem by this factor")
    arguments = parser.parse_args()
    checkouts = _Checkout(arguments.other), _Checkout(_HERE)
    if unknown := set(arguments.cases) - set(checkouts[1].cases):
        parser.error(f"unknown cases: {sorted(unknown)}")
    print("| Case | There: methods; iterations | Time | Here | Time | Here over there |")
    print("| --- " * 6 + "|")
    for name in arguments.cases or checkouts[1].cases:
        traces = [checkout.build(name, arguments.factor) for checkout in checkouts]
        rounds: list[list[float]] = []
        while len(rounds) < 5 or (np.sum(rounds) < 2 and len(rounds) < 101):
            rounds.append([checkout.seconds() for checkout in checkouts])
        there, here = np.transpose(rounds)
        cells = (
            *(name, traces[0], duration(np.median(there))),
            *(traces[1], duration(np.median(here)), f"{np.median(here / there):.2f}"),
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
