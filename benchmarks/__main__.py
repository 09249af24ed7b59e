"""Run the comparisons, and write their tables and plots of error against time."""

import argparse
import time
from pathlib import Path

from . import deblurring, images, lines, matrices, overhead, polyhedra, stencils, volumes
from .report import Report

SUITES = {
    "isotropic": images.isotropic,
    "heavy": images.heavy,
    "anisotropic": images.anisotropic,
    "variants": overhead.kernel_variants,
    "stencils": stencils.run,
    "general": overhead.general_path,
    "frames": overhead.tight_frames,
    "first-call": overhead.first_call,
    "lure": overhead.lure_steps,
    "deblurring": deblurring.run,
    "tv1d": lines.total_variation,
    "short-calls": lines.short_calls,
    "trend": lines.trend_filtering,
    "matrices": matrices.run,
    "polyhedra": polyhedra.run,
    "volumes": volumes.one_machine,
    "mpi": volumes.ranks,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument(
        "--base-only", action="store_true", help="skip the cases at ten times the size"
    )
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    parser.add_argument("--sets", type=Path, help="a folder of .mat files with A, l and u")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suites: {sorted(unknown)}")
    report, began = (
        Report(arguments.out, not arguments.base_only, arguments.sets),
        time.perf_counter(),
    )
    for name in arguments.suites or SUITES:
        print(f"\n== {name} (at {time.perf_counter() - began:.0f} s)", flush=True)
        SUITES[name](report)
        report.write(time.perf_counter() - began)
    print(f"\nWrote {arguments.out / 'results.md'}")


if __name__ == "__main__":
    main()
