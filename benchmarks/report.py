"""The tables and plots that a run writes."""

import os
import platform
import re
import textwrap
from importlib import metadata
from pathlib import Path

from .measure import Entry

_PACKAGES = (
    "numpy scipy numba pylops pyproximal scikit-image prox-tv-sdist cvxpy clarabel osqp piqp "
    "pylops-mpi"
)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = []
    for name in _PACKAGES.split():
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            versions.append(f"no {name}")
    processor = model[1] if model else platform.processor()
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {system}; {', '.join(versions)}."


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


class Report:
    """Collects results as they come. `large` says whether to run at ten times the size too."""

    def __init__(self, folder: Path, large: bool, sets: Path | None = None) -> None:
        self.large, self.sets = large, sets
        self._folder = folder
        self._goals: list[list[str]] = []
        self._figures: list[list[str]] = []
        self._races: list[tuple[str, list[Entry]]] = []

    def goal(
        self, what: str, measured: float, *, least: float | None = None, most: float | None = None
    ) -> None:
        met = measured >= least if least is not None else measured <= most
        wanted = f"≥ {least:g}" if least is not None else f"≤ {most:g}"
        shown = f"{measured:.3g}" if measured < 999 else f"{measured:.0f}"
        self._goals.append([what, wanted, shown, "met" if met else "**missed**"])
        print("  GOAL", *self._goals[-1], sep="  ")

    def figure(self, what: str, value: str) -> None:
        self._figures.append([what, value])
        print(f"  {what}: {value}")

    def race(self, title: str, entries: list[Entry]) -> None:
        """Record contenders on one problem; times are compared with the first."""
        self._races.append((title, entries))
        print(title, *("  " + "  ".join(self._row(e, entries[0])) for e in entries), sep="\n")

    @staticmethod
    def _row(entry: Entry, ours: Entry) -> list[str]:
        ratio = entry.seconds / ours.seconds
        relative = f"{ratio:.3g}" if ratio < 999 else f"{ratio:.0f}"
        relative = relative if entry.reached else f"{relative}, short of the target"
        return [
            entry.name,
            str(entry.setting),
            duration(entry.seconds),
            f"{entry.error:.1e}",
            relative,
        ]

    def write(self, elapsed: float) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        header = ["Contender", "Setting", "Time", "True error", "Time / first row"]
        parts = [
            f"{_machine()} The run took {elapsed / 60:.0f} minutes.",
            "## Goals",
            _table(["Comparison", "Goal", "Measured", "Outcome"], self._goals),
            "## Other figures",
            _table(["Quantity", "Measured"], self._figures),
            "## Every comparison",
        ]
        for title, entries in self._races:
            parts += [f"**{title}**", _table(header, [self._row(e, entries[0]) for e in entries])]
        (self._folder / "results.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        self._plot()

    def _plot(self) -> None:
        from matplotlib.figure import Figure

        races = [race for race in self._races if any(entry.tries for entry in race[1])]
        if not races:
            return
        rows = -(-len(races) // 3)
        figure = Figure(figsize=(13, 3.2 * rows), layout="constrained")
        for index, (title, entries) in enumerate(races, 1):
            axes = figure.add_subplot(rows, 3, index)
            for entry in entries:
                points = sorted(
                    [*entry.tries[:-1], (entry.seconds, entry.error)], key=lambda p: -p[1]
                )
                label = entry.name + (", default" if entry.setting == "default" else "")
                seconds, errors = zip(*((t, max(e, 1e-16)) for t, e in points), strict=True)
                axes.loglog(
                    seconds,
                    errors,
                    "x" if entry.setting == "default" else "o-",
                    label=label,
                    markersize=4,
                )
            axes.set(xlabel="seconds", ylabel="true error")
            axes.set_title(textwrap.fill(title, 55), fontsize=9)
            axes.legend(fontsize=6)
        figure.savefig(self._folder / "error_against_time.png", dpi=80)
