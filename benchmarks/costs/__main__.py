"""Print what one kind of problem costs beside another."""

import argparse
from functools import partial
from pathlib import Path

from . import calls, forms, learning, polyhedra, small, spectral, stencils, volumes, weights, whole


def main() -> None:
    suites = {
        "stencils": stencils.run,
        "weights": weights.sweep,
        "gaps": weights.gaps,
        "pinned": weights.pinned,
        "photographs": weights.photographs,
        "series": calls.series,
        "lure": calls.lure_steps,
        "choice": calls.choice,
        "first-call": calls.first_call,
        "polyhedra": polyhedra.run,
        "volumes": volumes.one_machine,
        "mpi": volumes.ranks,
        "local": forms.local,
        "many-terms": forms.many_terms,
        "cube": forms.cube,
        "colour-tgv": forms.colour_tgv,
        "gradients": learning.gradients,
        "whole-small": small.run,
        "whole-wild": small.wild,
        "whole-ridge": small.ridge,
        "choose-tau": learning.weights,
        "choose-tau-series": learning.series_weights,
        "whole": whole.pictures,
        "whole-counts": whole.counts,
        "noise-balls": whole.noise_balls,
        "whole-large": whole.large,
        "whole-series": whole.series,
        "whole-spectral": lambda: spectral.run(arguments.rows),
        "whole-spectral-large": lambda: spectral.large(arguments.rows),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.costs", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=suites)
    parser.add_argument("--sets", type=Path, help="a folder of .mat files with A, l and u")
    parser.add_argument(
        "--rows", nargs="+", default=(), help="run only the rows whose title holds one of these"
    )
    arguments = parser.parse_args()
    suites["polyhedra"] = partial(polyhedra.run, arguments.sets)
    for name in arguments.suites:
        for line in suites[name]():
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
