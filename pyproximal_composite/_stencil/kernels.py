"""The source of each kernel. All take the same `Arguments`.

The primal-dual schemes keep their ``x`` in further rows of ``dual`` and ``point``.
"""

from collections.abc import Sequence

from .arguments import (
    Arguments,
    Constants,
    DiagonalStep,
    GapRequest,
    MomentumStep,
    Sizes,
    SpectralStep,
)
from .generator import (
    KernelSpec,
    Lines,
    Scheme,
    along_line,
    block,
    channels,
    for_parts,
    g_step,
    groups,
)

_OWNED = "owned_from <= line < owned_to"
_RESIDUAL = "{tau} * (point[own{c} + j] - y[iy{c} + j]) + {adjoint}"


def _read(names: Sequence[str], row: str = "0", first: int = len(Constants._fields)) -> Lines:
    """Read one row of ``schedule`` into variables with these names, from the column `first` on."""
    return (f"{name} = schedule[{row}, {k}]" for k, name in enumerate(names, first))


def _kernel(*body: str | Lines) -> str:
    head = (
        "arrays_are_distinct()",
        f"{', '.join(Sizes._fields)} = sizes",
        _read(Constants._fields, first=0),
        "rows, ring = first_rows[-1], ring_pad",
    )
    return "\n".join(block(f"def kernel({', '.join(Arguments._fields)}):", *head, *body)) + "\n"


def _primal_of_dual(spec: KernelSpec) -> Lines:
    """Compute ``x`` for the extrapolated dual. Some iterations add its ``C' dual`` to a mean."""
    stores = ["rings[ix{c} + j] = x{c}", *["out[iy{c} + j] = x{c}"] * spec.exports]
    mean = for_parts(
        spec, "out[iy{c} + j] = keep * out[iy{c} + j] + mean_share * {tau} * {adjoint}"
    )
    loop = along_line(
        for_parts(spec, "x{c} = y[iy{c} + j] - {tau} * {adjoint}"),
        g_step(spec),
        for_parts(spec, *stores),
    )
    if spec.exports:
        return channels(spec, loop)
    averaging = block(
        f"if mean_share > 0 and {_OWNED}:", "keep = one - mean_share", along_line(mean)
    )
    return channels(spec, loop, averaging)


def _diagonal_primal(spec: KernelSpec) -> Lines:
    loop = along_line(
        for_parts(
            spec,
            "old{c}, primal_step = point[own{c} + j], one / ({tau} + primal_metric_scale)",
            f"x{{c}} = old{{c}} - primal_step * ({_RESIDUAL})",
        ),
        g_step(spec, factor="primal_step"),
        for_parts(
            spec,
            "dual[own{c} + j], point[own{c} + j] = x{c}, x{c} + momentum * (x{c} - old{c})",
            "rings[ix{c} + j] = x{c} + (x{c} - old{c})",
        ),
    )
    return channels(spec, loop)


def _on_measured_rows(*body: str) -> Lines:
    return block(
        "for row in range(rows * measured):",
        "v0 = index(row * row_stride + row_pad + line * length)",
        "saved = index((1 + rows + row) * length)",
        along_line(*body),
    )


def _measured_step(spec: KernelSpec) -> Lines:
    yield f"measured = measures > 0 and {_OWNED}"
    yield "first = second = zero"
    yield from _on_measured_rows("scratch[saved + j] = point[v0 + j]")
    yield from groups(spec, certifying=False)
    yield from _on_measured_rows(
        "move = dual[v0 + j] - scratch[saved + j]",
        "first += move * (point[v0 + j] - dual[v0 + j])",
        "second += move * move",
    )
    yield "agreement, moved = agreement + first, moved + second"


def sweep_source(spec: KernelSpec) -> str:
    """Write the kernel that runs one iteration for each row of ``schedule``, in one pass.

    Each iteration computes ``x`` some lines ahead of the dual, into its own ring of lines, and
    trails the iteration before. For the iteration that is measured, the kernel returns the momentum
    times ``<new - point, new - old>``, and ``|new - point|^2``, over the lines that the slab owns.
    """
    on_dual = spec.scheme is Scheme.MOMENTUM
    level = block(
        "for level in range(levels):",
        "line, ring = front - lag * level, level * channels * ring_stride + ring_pad",
        _read((MomentumStep if on_dual else DiagonalStep)._fields, "level"),
        block("if 0 <= line < lines:", (_primal_of_dual if on_dual else _diagonal_primal)(spec)),
        "line -= ahead",
        block(
            "if 0 <= line < lines:",
            _measured_step(spec) if on_dual else groups(spec, certifying=False),
        ),
    )
    return _kernel(
        "levels, agreement, moved = schedule.shape[0], 0.0, 0.0",
        block("for front in range(lines + ahead + lag * (levels - 1)):", level),
        "return agreement, moved",
    )


def spectral_source(spec: KernelSpec) -> str:
    """Write the kernel that moves ``x`` by minus ``given``, and takes the dual step.

    It puts the next residual into ``out``. The dual of ``g`` is in the further rows of ``dual``.
    """
    has_g = bool(spec.g_parameters)
    move = for_parts(
        spec,
        "old, change = point[own{c} + j], given[iy{c} + j]",
        "rings[ix{c} + j] = x{c} = old - change - change",
        "point[own{c} + j] = old - change - momentum * change",
    )
    g_dual = [
        *for_parts(spec, "z{c} = x{c} + dual[own{c} + j] * g_metric"),
        *g_step(spec, "z", "g_metric"),
        *for_parts(spec, "dual[own{c} + j] += relaxed_step * (x{c} - z{c})"),
    ]
    total = f"has_data * {_RESIDUAL}" + " + dual[own{c} + j]" * has_g
    residual = for_parts(spec, f"out[iy{{c}} + j] = {total}")
    front = block(
        "for front in range(lines + lag):",
        "line = front",
        block(
            "if line < lines:", channels(spec, along_line(move, iter(g_dual * has_g)), dual=None)
        ),
        "line = front - ahead",
        block("if 0 <= line < lines and dual_step_scale > 0:", groups(spec, certifying=False)),
        "line = front - lag",
        block(f"if {_OWNED}:", channels(spec, along_line(residual))),
    )
    return _kernel(
        _read(SpectralStep._fields),
        "g_metric = one / g_step",
        "relaxed_step = (one + momentum) / g_metric",
        front,
        "return 0.0, 0.0",
    )


def certificate_source(spec: KernelSpec) -> str:
    """Write the kernel that sums up the gap between ``shrink * dual`` and a point ``p``.

    If ``at_mean`` is 1, ``p`` is the primal point of the mean ``C' dual`` in ``out``. If it is 0,
    ``p`` is the dual's own ``x``, and goes into ``out``. The kernel returns ``f(Cp + b)``, the rest
    of the gap, ``|dual|^2``, ``|x - y|^2`` and ``|p - x|^2``.
    """
    loop = along_line(
        for_parts(
            spec,
            "adjoint = shrink * {tau} * {adjoint}",
            "x{c}, shift{c} = y[iy{c} + j] - adjoint, at_mean * (adjoint - out[iy{c} + j])",
            "p{c} = x{c} + shift{c}",
            dual="dual",
        ),
        g_step(spec),
        g_step(spec, "p"),
        for_parts(
            spec,
            "rings[ix{c} + j], apart = p{c}, p{c} - x{c}",
            "first += (x{c} - y[iy{c} + j]) * (x{c} - y[iy{c} + j])",
            # By convexity, this bounds g's part of the gap and what the midpoint adds to it.
            "second += apart * (shift{c} - 0.75 * apart) / {tau}",
            "third += apart * apart",
        ),
    )
    front = block(
        "for front in range(max(owned_from - lag, 0), owned_to + ahead):",
        "line, first, second, third = front, zero, zero, zero",
        block("if line < lines:", channels(spec, loop, dual="dual")),
        block(
            f"if {_OWNED}:",
            "displacement, rest, distance = displacement + first, rest + second, distance + third",
            block(
                "for channel in range(channels * (at_mean == 0)):",
                "iy0 = index(channel * y_stride + y_at[line])",
                "ix0 = index(ring + channel * ring_stride + (line & wrap) * ring_line)",
                along_line("out[iy0 + j] = rings[ix0 + j]"),
            ),
        ),
        "line -= ahead",
        block(
            "if line >= owned_from and wants_gap > 0:",
            "first = second = third = zero",
            groups(spec, certifying=True),
            "value, rest, squared_dual = value + first, rest + second, squared_dual + third",
        ),
    )
    return _kernel(
        _read(GapRequest._fields),
        "dual_step_scale = one",
        "value = rest = squared_dual = displacement = distance = zero",
        front,
        "return value, rest, squared_dual, displacement, distance",
    )
