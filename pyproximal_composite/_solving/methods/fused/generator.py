"""Writing the kernels for one kind of problem.

A `Form` holds only counts and flags, so no number and no string of the user's can reach the source.
Sizes, offsets and coefficients come in tables, which `tables.py` describes.

The grid is cut into lines. Every loop over a line is simple enough to vectorise, and a border is
just a coefficient of zero. The dual is in the units of ``x``, so ``x = prox_g(y - C' dual)``.
"""

from collections.abc import Iterable, Iterator
from enum import Enum
from textwrap import indent
from typing import NamedTuple

Lines = Iterator[str]


class Kind(Enum):
    NORM, HUBER, SQUARE, BOX = range(4)


class Taps(NamedTuple):
    """The terms of a sum: first those with one coefficient for a whole line, then the others."""

    steady: int
    varying: int

    @property
    def total(self) -> int:
        return self.steady + self.varying

    @classmethod
    def covering(cls, others: "Iterable[Taps]") -> "Taps":
        return cls(*map(max, zip(*others, strict=True)))


class GroupForm(NamedTuple):
    """Rows of the dual that share a function, such as the two differences of a pixel."""

    kind: Kind
    #: The taps of each row.
    taps: tuple[Taps, ...]
    has_offset: bool
    #: Whether the rows are too many to write out. A loop then runs over rows like the first.
    looped: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("lower", "upper") if self.kind is Kind.BOX else ("weight",)


#: The parameters that ``g`` may have, in the order of their streams.
G_PARAMETERS = ("slope", "centre", "threshold", "smoothing", "curvature", "lower", "upper")


class Form(NamedTuple):
    groups: tuple[GroupForm, ...]
    #: The taps of the adjoint in each channel.
    pulls: Taps
    #: Whether ``g`` has each of `G_PARAMETERS`.
    g: tuple[bool, ...]
    #: The channels that ``g`` takes together: 2 for the modulus of a complex number, else 1.
    parts: int
    has_taus: bool
    #: Whether a sweep hands ``x`` out, for terms that are not local.
    exports: bool


def _block(head: str, *body: str | Lines) -> Lines:
    yield head
    for part in body:
        yield from (indent(line, "    ") for line in ([part] if isinstance(part, str) else part))


def _along_line(*body: str | Lines) -> Lines:
    return _block("for j in range(index(length)):", *body)


def _streams(names: list[str]) -> Lines:
    """Look up where the next streams of coefficients begin on this line."""
    yield from (f"{name} = index(at[line, stream + {k}])" for k, name in enumerate(names))
    yield from [f"stream += {len(names)}"] * bool(names)


def _coefficients(taps: Taps, name: str) -> Lines:
    """Look up the next streams: a number for each steady tap, and a run for each other one."""
    for k in range(taps.total):
        yield f"{name}_{k} = {'pool[{}]' if k < taps.steady else 'index({})'}".format(
            f"at[line, stream + {k}]"
        )


def _sum(taps: Taps, name: str, operand: str) -> str:
    factors = (
        f"{name}_{k}" if k < taps.steady else f"pool[{name}_{k} + j]" for k in range(taps.total)
    )
    return " + ".join(f"{factor} * {operand.format(k)}" for k, factor in enumerate(factors))


def _g_prox(form: Form, has: set[str]) -> Lines:
    parts = range(form.parts)
    tau = "tau * taus[iy0 + j]" if form.has_taus else "tau"
    if has - {"lower", "upper", "centre"}:
        yield f"t = {tau}"
    if "slope" in has:
        yield from (f"x{c} -= t * pool[slope{c} + j]" for c in parts)
    if "centre" in has:
        yield from (f"x{c} -= pool[centre{c} + j]" for c in parts)
    if "threshold" in has:
        yield "cut = t * pool[threshold0 + j]"
        least = "cut + pool[smoothing0 + j]" if "smoothing" in has else "cut"
        if form.parts == 1 and "smoothing" not in has:
            yield "x0 -= min(max(x0, -cut), cut)"
        else:
            size = "abs(x0)" if form.parts == 1 else "sqrt(x0 * x0 + x1 * x1)"
            yield f"kept = one - cut / max({size}, {least}, tiny)"
            yield from (f"x{c} *= kept" for c in parts)
    if "curvature" in has:
        yield from (f"x{c} /= one + t * pool[curvature{c} + j]" for c in parts)
    if "centre" in has:
        yield from (f"x{c} += pool[centre{c} + j]" for c in parts)
    if "lower" in has:
        yield "x0 = min(max(x0, pool[lower0 + j]), pool[upper0 + j])"


def _primal(form: Form, dual: str, *more: str) -> Lines:
    """Compute a line of ``x`` into the ring. `more` is done for each part, named ``{c}``."""
    has = [name for name, present in zip(G_PARAMETERS, form.g, strict=True) if present]
    parts, taps = range(form.parts), range(form.pulls.total)
    setup, values = list[str](), list[str]()
    for c in parts:
        setup += _coefficients(form.pulls, f"k{c}")
        setup += (f"v{c}_{k} = index(source[stream + {k}] + line * length)" for k in taps)
        setup.append(f"iy{c} = index((channel + {c}) * y_stride + y_at[line])")
        setup.append(
            f"ix{c} = index(ring + (channel + {c}) * ring_stride + (line & wrap) * ring_line)"
        )
        setup += [f"stream += {len(taps)}", *_streams([f"{name}{c}" for name in has])]
        pull = _sum(form.pulls, f"k{c}", f"{dual}[v{c}_{{}} + j]")
        scale = f"taus[iy{c} + j] * " if form.has_taus else ""
        values.append(f"x{c} = y[iy{c} + j] - {scale}({pull})")
    stores = (line.format(c=c) for c in parts for line in ("rings[ix{c} + j] = x{c}", *more))
    loop = _along_line(iter(values), _g_prox(form, set(has)), stores)
    yield "stream = 0"
    yield from _block(f"for channel in range(0, channels, {form.parts}):", iter(setup), loop)


def _row_setup(group: GroupForm, r: int) -> Lines:
    taps = range(group.taps[r].total)
    yield from _coefficients(group.taps[r], f"k{r}")
    for k in taps:
        line = f"((line + lines_on[stream + {k}]) & wrap)"
        yield f"x{r}_{k} = index(ring + source[stream + {k}] + {line} * ring_line)"
    yield f"stream += {len(taps)}"
    yield from _streams([f"b{r}"] * group.has_offset)
    yield f"v{r} = index((row + {r}) * row_stride + row_pad + line * length)"


def _row_value(group: GroupForm, r: int) -> str:
    """Return the expression of ``C x + b`` in row `r`."""
    offset = f" + pool[b{r} + j]" if group.has_offset else ""
    return _sum(group.taps[r], f"k{r}", f"rings[x{r}_{{}} + j]") + offset


def _factor(group: GroupForm, squares: str) -> Lines:
    """Set the factor by which the prox of the conjugate scales a group."""
    yield "w = scale * pool[weight + j]"
    most = "one" if group.kind is Kind.NORM else "w / (w + damping)"
    yield (
        f"factor = {most}"
        if group.kind is Kind.SQUARE
        else f"factor = min({most}, w / sqrt({squares} + tiny))"
    )


def _update(r: int, new: str) -> Lines:
    yield f"new = {new}"
    yield f"dual[v{r} + j], point[v{r} + j] = new, new + momentum * (new - dual[v{r} + j])"


def _on_measured_rows(*body: str) -> Lines:
    return _block(
        "for row in range(rows * measured):",
        "v0 = index(row * row_stride + row_pad + line * length)",
        "saved = index((1 + rows + row) * length)",
        _along_line(*body),
    )


def _step(group: GroupForm) -> Lines:
    """Take the dual step on one line of a group."""
    rows = range(len(group.taps))
    trials = [f"a{r} = point[v{r} + j] + step * ({_row_value(group, r)})" for r in rows]
    if group.looped:
        mine, kept = "mine = index((1 + row - head) * length)", "scratch[mine + j]"
        yield from _along_line("scratch[j] = zero")
        loop = _along_line(trials[0], f"{kept} = a0", "scratch[j] += a0 * a0")
        yield from _block("for row in range(head, tail):", _row_setup(group, 0), mine, loop)
        yield from _along_line(_factor(group, "scratch[j]"), "scratch[j] = factor")
        where = "v0 = index(row * row_stride + row_pad + line * length)"
        loop = _along_line(_update(0, f"{kept} * scratch[j]"))
        yield from _block("for row in range(head, tail):", where, mine, loop)
        return
    for r in rows:
        yield from _row_setup(group, r)
    if group.kind is Kind.BOX:
        above, below = (f"a0 - step * pool[{bound} + j]" for bound in ("upper", "lower"))
        body = list(_update(0, f"max({above}, zero) + min({below}, zero)"))
    elif group.kind is not Kind.SQUARE and len(rows) == 1:
        value = "a0" if group.kind is Kind.NORM else "a0 * w / (w + damping)"
        body = ["w = scale * pool[weight + j]", *_update(0, f"min(max({value}, -w), w)")]
    else:
        body = list(_factor(group, " + ".join(f"a{r} * a{r}" for r in rows)))
        body += (line for r in rows for line in _update(r, f"a{r} * factor"))
    yield from _along_line(iter(trials), iter(body))


def _gap(group: GroupForm) -> Lines:
    """Add up ``f(c)``, and ``f*(v) - <v, c>``, on one line of a group."""

    def row_terms(r: int) -> Lines:
        yield f"c, v = {_row_value(group, r)}, shrink * dual[v{r} + j]"
        yield "squares += c * c"
        yield "second -= v * c"
        yield "third += v * v"
        if group.kind is not Kind.NORM:
            yield "second += v * v * damping / (2 * scale * pool[weight + j] + tiny)"

    value = {
        Kind.NORM: "sqrt(squares)",
        Kind.HUBER: "squares / (2 * damping) if squares < damping**2 "
        "else sqrt(squares) - damping / 2",
        Kind.SQUARE: "squares / 2",
    }[group.kind]
    total = f"first += scale * pool[weight + j] * ({value})"
    if group.looped:
        yield from _along_line("scratch[j] = zero")
        loop = _along_line("squares = scratch[j]", row_terms(0), "scratch[j] = squares")
        yield from _block("for row in range(head, tail):", _row_setup(group, 0), loop)
        yield from _along_line("squares = scratch[j]", total)
        return
    for r in range(len(group.taps)):
        yield from _row_setup(group, r)
    yield from _along_line("squares = zero", *map(row_terms, range(len(group.taps))), total)


def _groups(form: Form, certifying: bool) -> Lines:
    yield "stream = primal_streams"
    for k, group in enumerate(form.groups):
        yield from _block(
            f"for group in range(first_groups[{k}], first_groups[{k + 1}]):",
            "row = head = first_rows[group]",
            "tail = first_rows[group + 1]",
            "step, scale = boldness * numbers[group, 0], numbers[group, 1]",
            "damping = numbers[group, 2]"
            if certifying
            else "damping = step * numbers[group, 2] + tiny",
            _streams(list(group.parameters)),
            _gap(group) if certifying else _step(group),
        )


_HEAD = """\
def kernel(y, taus, out, dual, point, rings, scratch, pool, at, y_at, source, lines_on,
           first_groups, first_rows, numbers, schedule, sizes):
    arrays_are_distinct()
    length, lines, channels, primal_streams, ahead, lag, owned_from, owned_to = sizes[:8]
    y_stride, row_stride, row_pad, ring_line, wrap, ring_stride, ring_pad = sizes[8:]
    zero, one, tiny, tau = schedule[0, 0], schedule[0, 1], schedule[0, 2], schedule[0, 3]
"""


def sweep_source(form: Form) -> str:
    """Write the kernel that runs one iteration for each row of ``schedule``, in one pass.

    Each iteration computes ``x`` some lines ahead of the dual, into its own ring of lines, and
    trails the iteration before. For the iteration that is measured, the kernel returns the momentum
    times ``<new - point, new - old>``, and ``|new - point|^2``, over the lines that the slab owns.
    """
    export = ["out[iy{c} + j] = x{c}"] * form.exports
    level = _block(
        "for level in range(levels):",
        "line, ring = front - lag * level, level * channels * ring_stride + ring_pad",
        _block("if 0 <= line < lines:", _primal(form, "point", *export)),
        "line -= ahead",
        _block(
            "if 0 <= line < lines:",
            "boldness, momentum = schedule[level, 4], schedule[level, 5]",
            "measured = schedule[level, 6] > 0 and owned_from <= line < owned_to",
            "first = second = zero",
            _on_measured_rows("scratch[saved + j] = point[v0 + j]"),
            _groups(form, certifying=False),
            _on_measured_rows(
                "move = dual[v0 + j] - scratch[saved + j]",
                "first += move * (point[v0 + j] - dual[v0 + j])",
                "second += move * move",
            ),
            "agreement, moved = agreement + first, moved + second",
        ),
    )
    body = [
        "levels, rows, agreement, moved = schedule.shape[0], first_rows[-1], 0.0, 0.0",
        *_block("for front in range(lines + ahead + lag * (levels - 1)):", level),
        "return agreement, moved",
    ]
    return _HEAD + indent("\n".join(body), "    ") + "\n"


def certificate_source(form: Form) -> str:
    """Write the kernel that puts ``x`` of ``shrink * dual`` into ``out``, and sums up its gap.

    It returns ``f(Cx + b)``, the rest of the gap, ``|dual|^2`` and ``|x - y|^2``.
    """
    change = "first += (x{c} - y[iy{c} + j]) * (x{c} - y[iy{c} + j])"
    front = _block(
        "for front in range(max(owned_from - lag, 0), owned_to + ahead):",
        "line, first = front, zero",
        _block("if line < lines:", _primal(form, "shrink * dual", change)),
        _block(
            "if owned_from <= line < owned_to:",
            "displacement += first",
            _block(
                "for channel in range(channels):",
                "iy0 = index(channel * y_stride + y_at[line])",
                "ix0 = index(ring + channel * ring_stride + (line & wrap) * ring_line)",
                _along_line("out[iy0 + j] = rings[ix0 + j]"),
            ),
        ),
        "line -= ahead",
        _block(
            "if line >= owned_from:",
            "first = second = third = zero",
            _groups(form, certifying=True),
            "value, rest, squared_dual = value + first, rest + second, squared_dual + third",
        ),
    )
    body = [
        "ring, boldness, shrink = ring_pad, one, schedule[0, 4]",
        "value = rest = squared_dual = displacement = zero",
        *front,
        "return value, rest, squared_dual, displacement",
    ]
    return _HEAD + indent("\n".join(body), "    ") + "\n"
