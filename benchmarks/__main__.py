"""Time each default call against the fastest peer, on one thread, and write the table."""

import argparse
import os
import time
from pathlib import Path

from . import ONE_THREAD


def main() -> None:
    os.environ.update(ONE_THREAD)
    from . import table

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(table.CASES)}; all by default")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(table.CASES):
        parser.error(f"unknown cases: {sorted(unknown)}")
    names, rows, began = arguments.cases or list(table.CASES), [], time.perf_counter()
    for done, name in enumerate(names, 1):
        print(
            f"[{done} of {len(names)}, at {time.perf_counter() - began:.0f} s] {name}", flush=True
        )
        row = table.race(table.CASES[name](1), 1)
        for entry in row.entries:
            seconds, error = entry.curve[-1]
            print(f"  {entry.name}, {entry.setting}: {seconds:.3g} s, error {error:.1e}")
        rows.append((row, table.race(table.CASES[name](10), 10, row.entries[0])))
        print(table.line(*rows[-1]), flush=True)
    table.write(arguments.out, rows, time.perf_counter() - began)
    print(f"Wrote {arguments.out / 'results.md'}")


if __name__ == "__main__":
    main()
