"""The pieces of source that `kernels.py` puts together for one kind of problem.

A `KernelSpec` holds only counts and flags, so no number or string of the user's reaches the source.
Sizes, offsets and coefficients come in tables, which `tables.py` describes.

The grid is cut into lines. Every loop over a line is simple enough to vectorise, and a border is
just a coefficient of zero. The dual is in the units of ``x``, so ``x = prox_g(y - C' dual)``.
"""

from collections.abc import Iterable, Iterator
from enum import Enum
from textwrap import indent
from typing import NamedTuple, assert_never

from .._model.functions.parts import PenaltyKind

Lines = Iterator[str]
#: Compilation takes time for each tap that is written out, so a longer sum runs in a loop, which
#: adds this many taps in each pass.
_WRITTEN_TAPS = 12
_TAPS_IN_PASS = 4


class Scheme(Enum):
    """Momentum on the dual, or primal-dual steps with a diagonal or a spectral metric."""

    MOMENTUM, DIAGONAL, SPECTRAL = range(3)

    def dual_arrays(self, rows: int, channels: int) -> int:
        """Count the arrays that are stored with the dual. Primal-dual steps add one a channel."""
        return rows + channels * (self is not Scheme.MOMENTUM)


class Taps(NamedTuple):
    """The terms of a sum: first those with one coefficient for a whole line, then the others."""

    steady: int
    varying: int

    @property
    def total(self) -> int:
        return self.steady + self.varying

    @property
    def looped(self) -> bool:
        return self.total > _WRITTEN_TAPS

    def padded(self) -> "Taps":
        """Return the counts with which every pass of a loop is full."""
        return Taps(*(n + -n % _TAPS_IN_PASS for n in self)) if self.looped else self

    @classmethod
    def covering(cls, others: "Iterable[Taps]") -> "Taps":
        return cls(*map(max, zip(*others, strict=True))).padded()


class GroupSpec(NamedTuple):
    """Rows of the dual that share a function, such as the two differences of a pixel."""

    kind: PenaltyKind
    #: The taps of each row.
    taps: tuple[Taps, ...]
    has_offset: bool
    #: Whether the rows are too many to write out. A loop then runs over rows like the first.
    looped: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        own = {PenaltyKind.BOX: ("lower", "upper"), PenaltyKind.LOG: ("weight", "bounded")}
        return own.get(self.kind, ("weight",))


#: The parameters that ``g`` may have, in the order of their streams.
G_PARAMETERS = (
    "slope",
    "centre",
    "threshold",
    "smoothing",
    "curvature",
    "barrier",
    "lower",
    "upper",
)


class KernelSpec(NamedTuple):
    groups: tuple[GroupSpec, ...]
    #: The taps of the adjoint in each channel.
    adjoint_taps: Taps
    #: Whether ``g`` has each of `G_PARAMETERS`.
    g: tuple[bool, ...]
    #: The channels that ``g`` takes together: 2 for the modulus of a complex number, else 1.
    parts: int
    has_taus: bool
    #: Whether a sweep hands ``x`` out, for terms that are not local.
    exports: bool
    scheme: Scheme = Scheme.MOMENTUM

    @property
    def g_parameters(self) -> list[str]:
        return [name for name, present in zip(G_PARAMETERS, self.g, strict=True) if present]


def block(head: str, *body: str | Lines) -> Lines:
    yield head
    for part in body:
        yield from (indent(line, "    ") for line in ([part] if isinstance(part, str) else part))


def along_line(*body: str | Lines) -> Lines:
    return block("for j in range(index(length)):", *body)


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


def _looped_sum(taps: Taps, total: str, array: str, start: str) -> Lines:
    """Add up the next streams in the line of ``scratch`` that begins at `total`.

    `start` says where the operand of the stream ``{}`` begins in `array`.
    """
    yield from along_line(f"scratch[{total} + j] = zero")
    passes = Taps(_TAPS_IN_PASS, 0), Taps(0, _TAPS_IN_PASS)
    for count, one in zip(taps, passes, strict=True):
        starts = (f"s{k} = index({start.format(f'stream + {k}')})" for k in range(one.total))
        loop = along_line(f"scratch[{total} + j] += {_sum(one, 'q', array + '[s{} + j]')}")
        body = _coefficients(one, "q"), starts, loop, f"stream += {one.total}"
        yield from block(f"for _ in range({count // one.total}):", *body) if count else ()


def _positive_root(a: str) -> Lines:
    """Solve ``root^2 - a root = push`` without cancellation."""
    yield f"half = {a} / (one + one)"
    yield "larger = sqrt(half * half + push) + abs(half)"
    yield "root = larger if half > zero else push / (larger + tiny)"


def _g_prox(spec: KernelSpec, x: str, step: str) -> Lines:
    """Apply the prox of ``g`` with this `step` to the variables called `x`."""
    has = spec.g_parameters
    parts = range(spec.parts)
    if set(has) - {"lower", "upper", "centre"}:
        yield f"t = {step}"
    if "slope" in has:
        yield from (f"{x}{c} -= t * pool[slope{c} + j]" for c in parts)
    if "centre" in has:
        yield from (f"{x}{c} -= pool[centre{c} + j]" for c in parts)
    if "threshold" in has:
        yield "cut = t * pool[threshold0 + j]"
        least = "cut + pool[smoothing0 + j]" if "smoothing" in has else "cut"
        if spec.parts == 1 and "smoothing" not in has:
            yield f"{x}0 -= min(max({x}0, -cut), cut)"
        else:
            size = f"abs({x}0)" if spec.parts == 1 else f"sqrt({x}0 * {x}0 + {x}1 * {x}1)"
            yield f"kept = one - cut / max({size}, {least}, tiny)"
            yield from (f"{x}{c} *= kept" for c in parts)
    if "curvature" in has:
        yield from (f"{x}{c} /= one + t * pool[curvature{c} + j]" for c in parts)
    if "barrier" in has:
        yield "push = t * pool[barrier0 + j]"
        yield from _positive_root(f"{x}0")
        yield f"{x}0 = root if push > zero else {x}0"
    if "centre" in has:
        yield from (f"{x}{c} += pool[centre{c} + j]" for c in parts)
    if "lower" in has:
        yield f"{x}0 = min(max({x}0, pool[lower0 + j]), pool[upper0 + j])"


def for_parts(spec: KernelSpec, *lines: str, dual: str = "point") -> Lines:
    """Write `lines` for each part ``{c}``. ``{adjoint}`` is ``C' dual``, ``{tau}`` the metric."""
    for c in range(spec.parts):
        adjoint = _sum(spec.adjoint_taps, f"k{c}", f"{dual}[v{c}_{{}} + j]")
        adjoint = f"scratch[back{c} + j]" if spec.adjoint_taps.looped else adjoint
        tau = f"taus[iy{c} + j]" if spec.has_taus else "one"
        yield from (line.format(c=c, adjoint=f"({adjoint})", tau=tau) for line in lines)


def g_step(spec: KernelSpec, x: str = "x", factor: str = "") -> Lines:
    """Apply the prox of ``g``, for the user's step or for its largest times `factor`."""
    return _g_prox(spec, x, f"tau * {factor or ('taus[iy0 + j]' if spec.has_taus else 'one')}")


def _adjoint_setup(taps: Taps, c: int, dual: str | None) -> Lines:
    start = "source[{}] + line * length"
    if not taps.looped:
        yield from _coefficients(taps, f"k{c}")
        yield from (f"v{c}_{k} = index({start.format(f'stream + {k}')})" for k in range(taps.total))
    elif dual:
        yield f"back{c} = index((2 * rows + 1 + {c}) * length)"
        yield from _looped_sum(taps, f"back{c}", dual, start)
        return
    yield f"stream += {taps.total}"


def channels(spec: KernelSpec, *body: str | Lines, dual: str | None = "point") -> Lines:
    """Run `body` on one line of each channel, with its taps and parameters looked up.

    `dual` names the array whose adjoint `body` takes, if it takes any.
    """
    setup = list[str]()
    for c in range(spec.parts):
        setup += _adjoint_setup(spec.adjoint_taps, c, dual)
        setup.append(f"iy{c} = index((channel + {c}) * y_stride + y_at[line])")
        ring = f"(channel + {c}) * ring_stride + (line & wrap) * ring_line"
        setup.append(f"ix{c} = index(ring + {ring})")
        if spec.scheme is not Scheme.MOMENTUM:
            row = f"(rows + channel + {c}) * row_stride"
            setup.append(f"own{c} = index({row} + row_pad + line * length)")
        setup += _streams([f"{name}{c}" for name in spec.g_parameters])
    yield "stream = 0"
    yield from block(f"for channel in range(0, channels, {spec.parts}):", iter(setup), *body)


def _row_setup(group: GroupSpec, r: int) -> Lines:
    taps = group.taps[r]
    start = "ring + source[{0}] + ((line + lines_on[{0}]) & wrap) * ring_line"
    if taps.looped:
        yield f"sum{r} = index((2 * rows + 1 + {r}) * length)"
        yield from _looped_sum(taps, f"sum{r}", "rings", start)
    else:
        yield from _coefficients(taps, f"k{r}")
        yield from (f"x{r}_{k} = index({start.format(f'stream + {k}')})" for k in range(taps.total))
        yield f"stream += {taps.total}"
    yield from _streams([f"b{r}"] * group.has_offset)
    yield f"v{r} = index((row + {r}) * row_stride + row_pad + line * length)"


def _row_value(group: GroupSpec, r: int) -> str:
    """Return the expression of ``C x + b`` in row `r`."""
    offset = f" + pool[b{r} + j]" if group.has_offset else ""
    if group.taps[r].looped:
        return f"scratch[sum{r} + j]" + offset
    return _sum(group.taps[r], f"k{r}", f"rings[x{r}_{{}} + j]") + offset


def _factor(group: GroupSpec, squares: str) -> Lines:
    """Set the factor by which the prox of the conjugate scales a group."""
    yield "w = scale * pool[weight + j]"
    yield {
        PenaltyKind.NORM: f"factor = min(one, w / sqrt({squares} + tiny))",
        PenaltyKind.HUBER: f"factor = min(w / (w + damping), w / sqrt({squares} + tiny))",
        PenaltyKind.SQUARE: "factor = w / (w + damping)",
    }[group.kind]


def _update(old: str, r: int, new: str) -> Lines:
    yield f"new = {new}"
    yield f"dual[v{r} + j], point[v{r} + j] = new, new + momentum * (new - {old}[v{r} + j])"


def _step(group: GroupSpec, old: str) -> Lines:
    """Take the dual step on one line of a group, and extrapolate away from the array `old`."""
    rows = range(len(group.taps))
    trials = [f"a{r} = point[v{r} + j] + step * ({_row_value(group, r)})" for r in rows]
    if group.looped:
        mine = "mine = index((1 + row - head) * length)"
        kept = "scratch[mine + j]"
        yield from along_line("scratch[j] = zero")
        loop = along_line(trials[0], f"{kept} = a0", "scratch[j] += a0 * a0")
        yield from block("for row in range(head, tail):", _row_setup(group, 0), mine, loop)
        yield from along_line(_factor(group, "scratch[j]"), "scratch[j] = factor")
        where = "v0 = index(row * row_stride + row_pad + line * length)"
        loop = along_line(_update(old, 0, f"{kept} * scratch[j]"))
        yield from block("for row in range(head, tail):", where, mine, loop)
        return
    for r in rows:
        yield from _row_setup(group, r)
    yield from along_line(iter(trials), _dual_prox(group, old))


def _dual_prox(group: GroupSpec, old: str) -> Lines:
    """Apply the prox of the conjugate to the trial values of a group that is written out."""
    rows = range(len(group.taps))
    match group.kind:
        case PenaltyKind.BOX:
            above, below = (f"a0 - step * pool[{bound} + j]" for bound in ("upper", "lower"))
            yield from _update(old, 0, f"max({above}, zero) + min({below}, zero)")
        case PenaltyKind.NORM | PenaltyKind.HUBER if len(rows) == 1:
            value = "a0" if group.kind is PenaltyKind.NORM else "a0 * w / (w + damping)"
            yield "w = scale * pool[weight + j]"
            yield from _update(old, 0, f"min(max({value}, -w), w)")
        case PenaltyKind.NORM | PenaltyKind.HUBER | PenaltyKind.SQUARE:
            yield from _factor(group, " + ".join(f"a{r} * a{r}" for r in rows))
            for r in rows:
                yield from _update(old, r, f"a{r} * factor")
        case PenaltyKind.LOG:
            yield "push = step * scale * pool[weight + j]"
            yield from _positive_root("-a0")
            yield from _update(old, 0, "-root * pool[bounded + j]")
        case PenaltyKind.OTHER:
            raise AssertionError("`fits_term` lets no such part into a kernel")
        case _:
            assert_never(group.kind)


def _gap(group: GroupSpec) -> Lines:
    """Add up ``f(c)``, and ``f*(v) - <v, c>``, on one line of a group."""

    if group.kind in (PenaltyKind.BOX, PenaltyKind.LOG):
        # These have no gap. The kernel then only hands x out.
        return

    def row_terms(r: int) -> Lines:
        yield f"c, v = {_row_value(group, r)}, shrink * dual[v{r} + j]"
        yield "squares += c * c"
        yield "second -= v * c"
        yield "third += v * v"
        if group.kind is not PenaltyKind.NORM:
            yield "second += v * v * damping / (2 * scale * pool[weight + j] + tiny)"

    value = {
        PenaltyKind.NORM: "sqrt(squares)",
        PenaltyKind.HUBER: "squares / (2 * damping) if squares < damping**2 "
        "else sqrt(squares) - damping / 2",
        PenaltyKind.SQUARE: "squares / 2",
    }[group.kind]
    total = f"first += scale * pool[weight + j] * ({value})"
    if group.looped:
        yield from along_line("scratch[j] = zero")
        loop = along_line("squares = scratch[j]", row_terms(0), "scratch[j] = squares")
        yield from block("for row in range(head, tail):", _row_setup(group, 0), loop)
        yield from along_line("squares = scratch[j]", total)
        return
    for r in range(len(group.taps)):
        yield from _row_setup(group, r)
    yield from along_line("squares = zero", *map(row_terms, range(len(group.taps))), total)


def groups(spec: KernelSpec, certifying: bool) -> Lines:
    old = "dual" if spec.scheme is Scheme.MOMENTUM else "point"
    yield "stream = primal_streams"
    for k, group in enumerate(spec.groups):
        yield from block(
            f"for group in range(first_groups[{k}], first_groups[{k + 1}]):",
            "row = head = first_rows[group]",
            "tail = first_rows[group + 1]",
            "step, scale = dual_step_scale * numbers[group, 0], numbers[group, 1]",
            "damping = numbers[group, 2]"
            if certifying
            else "damping = step * numbers[group, 2] + tiny",
            _streams(list(group.parameters)),
            _gap(group) if certifying else _step(group, old),
        )
