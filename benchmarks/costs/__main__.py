"""Print what one kind of problem costs beside another."""

import argparse
from pathlib import Path

from ..whole import cache
from . import (
    calls,
    forms,
    learning,
    linear,
    polyhedra,
    projections,
    real,
    series_fits,
    small,
    smooth,
    spectral,
    squares,
    stack,
    stencils,
    volumes,
    weight_choice,
    weights,
    whole,
    whole_gradients,
)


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
        "polyhedra": lambda: polyhedra.run(arguments.sets),
        "volumes": volumes.one_machine,
        "mpi": volumes.ranks,
        "local": forms.local,
        "many-terms": forms.many_terms,
        "cube": forms.cube,
        "colour-tgv": forms.colour_tgv,
        "gradients": learning.gradients,
        "whole-gradients": lambda: whole_gradients.run(arguments.rows),
        "whole-small": small.run,
        "whole-wild": small.wild,
        "whole-ridge": small.ridge,
        "choose-tau": learning.weights,
        "choose-tau-series": learning.series_weights,
        "choose-weight": lambda: weight_choice.pictures(arguments.rows),
        "choose-weight-laplace": weight_choice.laplace,
        "whole": lambda: whole.pictures(arguments.rows),
        "whole-counts": lambda: whole.counts(arguments.rows),
        "noise-balls": lambda: whole.noise_balls(arguments.rows),
        "projections": projections.run,
        "whole-large": whole.large,
        "whole-series": series_fits.run,
        "whole-spectral": lambda: spectral.run(arguments.rows),
        "whole-spectral-large": lambda: spectral.large(arguments.rows),
        "whole-squares": squares.run,
        "whole-linear": lambda: linear.run(arguments.rows),
        "whole-stack": lambda: stack.run(arguments.stack),
        "smooth": lambda: smooth.run(arguments.data),
        "whole-real": lambda: real.run(arguments.data, arguments.rows),
    }
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.costs",
        description=__doc__,
        epilog=f"References and tuned steps are kept in {cache.folder()}. "
        f"To move them, set {cache.VARIABLE}.",
    )
    parser.add_argument("suites", nargs="+", choices=suites)
    parser.add_argument("--sets", type=Path, help="a folder of .mat files with A, l and u")
    parser.add_argument(
        "--rows", nargs="+", default=(), help="run only the rows whose title holds one of these"
    )
    parser.add_argument("--data", type=Path, help="a folder of real scans, in ct/ and mri/")
    parser.add_argument(
        "--stack", type=int, nargs=3, default=stack.DIMS, metavar="N", help="the stack's shape"
    )
    arguments = parser.parse_args()
    for name in arguments.suites:
        for line in suites[name]():
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
