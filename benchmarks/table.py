"""Running each case, and writing the table and the figure."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import pictures, series
from .measure import clock, duration, in_turns, machine
from .peers import Case, Entry

CASES: dict[str, Callable[[int], Case]] = {
    name: getattr(module, name)
    for module, names in [
        (pictures, "isotropic rough heavy anisotropic colour three_axes hessian inpainting"),
        (pictures, "generalized deblurring orthogonal"),
        (
            series,
            "steps short_calls isotonic trend graph polyhedron few_rows very_few_rows traffic",
        ),
    ]
    for name in names.split()
}
#: The seconds that a peer gets to reach our error, at the base size and at ten times that.
_PATIENCE = {1: 4.0, 10: 20.0}


@dataclass
class Row:
    case: Case
    seconds: float
    error: float
    #: The peers, the best one first.
    entries: list[Entry]
    #: The best peer's time over ours, in each round.
    ratios: np.ndarray

    def ratio(self, spread: bool) -> str:
        least, middle, most = (
            f"{float(f'{v:.2g}'):g}" for v in np.quantile(self.ratios, [0, 0.5, 1])
        )
        if not self.entries[0].reached:
            return f"over {least}"
        return f"{middle} ({least} to {most})" if spread else middle


def race(case: Case, factor: int, best: Entry | None = None) -> Row:
    """Time our default call against the fastest peer, or against the one that was `best` before."""
    error = case.error(case.ours())
    target, patience, entries = max(error, case.floor), _PATIENCE[factor], []
    for peer in case.peers:
        if best is None or peer.name == best.name:
            entries.append(peer.tune(case.error, target, patience, best and best.setting))
            if entries[-1].reached:
                patience = min(patience, max(2 * entries[-1].curve[-1][0], 0.5))
    entries.sort(key=lambda entry: entry.rank)
    spent = entries[0].curve[-1][0]
    if spent > 3 and (factor > 1 or not entries[0].reached):
        times = np.array([[clock(case.ours)[1], spent] for _ in range(3)])
    else:
        times = in_turns([case.ours, entries[0].run], least=5 if factor == 1 else 2)
    return Row(case, float(np.median(times[:, 0])), error, entries, times[:, 1] / times[:, 0])


def line(row: Row, larger: Row) -> str:
    best = row.entries[0]
    errors = [f"{e:.0e}" if e > 1e-12 else "exact" for e in (row.error, best.curve[-1][1])]
    cells = (
        row.case.title,
        row.ratio(True),
        best.name,
        duration(row.seconds),
        ", ".join(errors),
        larger.ratio(False),
        f"{larger.seconds / row.seconds:.2g}",
    )
    return f"| {' | '.join(cells)} |"


def write(folder: Path, rows: list[tuple[Row, Row]], seconds: float) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    head = "Problem | Times faster (range) | Fastest peer | Our time | Error: ours, the peer's"
    lines = [f"| {head} | Times faster at 10x the size | Growth of our time |", "| --- " * 7 + "|"]
    lines += [
        *(line(*pair) for pair in rows),
        "",
        f"{machine()} The run took {seconds / 60:.1f} minutes.",
    ]
    (folder / "results.md").write_text("\n".join(lines) + "\n", encoding="utf-8")

    drawn = [row for row, _ in rows if row.case.curve]
    figure, colours = (
        Figure(figsize=(11, 3.7 * math.ceil(len(drawn) / 3) or 1), layout="constrained"),
        {},
    )
    for index, row in enumerate(drawn, 1):
        axes, curve = figure.add_subplot(math.ceil(len(drawn) / 3), 3, index), []
        for count in 2 ** np.arange(1, 12):
            run = partial(row.case.curve, int(count))
            x, taken = min(clock(run), clock(run), key=lambda pair: pair[1])
            curve.append((taken, row.case.error(x)))
            if curve[-1][1] < row.error / 2:
                break
        axes.loglog(*np.transpose(curve), "k.-", label="this package, fixed budgets")
        axes.loglog(row.seconds, row.error, "k*", markersize=12, label="its default call")
        for entry in row.entries:
            colour = colours.setdefault(entry.name, f"C{len(colours)}")
            style = ".-" if len(entry.curve) < 15 else "-"
            axes.loglog(*np.transpose(entry.curve), style, color=colour, label=entry.name)
        axes.set(title=row.case.title, xlabel="seconds", ylabel="true error")
        axes.set_ylim(bottom=row.error / 10)
    labelled = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=labelled.values(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(folder / "error_against_time.png", dpi=100)
