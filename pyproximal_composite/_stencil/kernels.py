"""The source of each kernel. All take the same arguments.

Each row of ``schedule`` holds four constants, and then the numbers of one iteration. The
primal-dual schemes keep their ``x`` in further rows of ``dual`` and ``point``, and get the weights
``max(tau) / tau`` as ``taus``.
"""

from textwrap import indent

from .generator import Form, Lines, Scheme, along_line, block, channels, for_parts, g_step, groups

_HEAD = """\
def kernel(y, taus, given, out, dual, point, rings, scratch, pool, at, y_at, source, lines_on,
           first_groups, first_rows, numbers, schedule, sizes):
    arrays_are_distinct()
    length, lines, channels, primal_streams, ahead, lag, owned_from, owned_to = sizes[:8]
    y_stride, row_stride, row_pad, ring_line, wrap, ring_stride, ring_pad = sizes[8:]
    zero, one, tiny, tau = schedule[0, 0], schedule[0, 1], schedule[0, 2], schedule[0, 3]
    rows, ring = first_rows[-1], ring_pad
"""
_OWNED = "owned_from <= line < owned_to"
_RESIDUAL = "{tau} * (point[own{c} + j] - y[iy{c} + j]) + {pull}"


def _kernel(*body: str | Lines) -> str:
    lines = (line for part in body for line in ([part] if isinstance(part, str) else part))
    return _HEAD + indent("\n".join(lines), "    ") + "\n"


def _primal_of_dual(form: Form) -> Lines:
    """Compute ``x`` for the extrapolated dual. Some iterations add its pull to a mean."""
    stores = ["rings[ix{c} + j] = x{c}", *["out[iy{c} + j] = x{c}"] * form.exports]
    mean = for_parts(form, "out[iy{c} + j] = keep * out[iy{c} + j] + share * {tau} * {pull}")
    loop = along_line(
        for_parts(form, "x{c} = y[iy{c} + j] - {tau} * {pull}"),
        g_step(form),
        for_parts(form, *stores),
    )
    if form.exports:
        return channels(form, loop)
    averaging = block(
        f"if schedule[level, 7] > 0 and {_OWNED}:",
        "share, keep = schedule[level, 7], one - schedule[level, 7]",
        along_line(mean),
    )
    return channels(form, loop, averaging)


def _diagonal_primal(form: Form) -> Lines:
    loop = along_line(
        for_parts(
            form,
            "old{c}, pace = point[own{c} + j], one / ({tau} + inertia)",
            f"x{{c}} = old{{c}} - pace * ({_RESIDUAL})",
        ),
        g_step(form, factor="pace"),
        for_parts(
            form,
            "dual[own{c} + j], point[own{c} + j] = x{c}, x{c} + momentum * (x{c} - old{c})",
            "rings[ix{c} + j] = x{c} + (x{c} - old{c})",
        ),
    )
    return channels(form, "inertia = schedule[level, 6]", loop)


def _on_measured_rows(*body: str) -> Lines:
    return block(
        "for row in range(rows * measured):",
        "v0 = index(row * row_stride + row_pad + line * length)",
        "saved = index((1 + rows + row) * length)",
        along_line(*body),
    )


def _measured_step(form: Form) -> Lines:
    yield f"measured = schedule[level, 6] > 0 and {_OWNED}"
    yield "first = second = zero"
    yield from _on_measured_rows("scratch[saved + j] = point[v0 + j]")
    yield from groups(form, certifying=False)
    yield from _on_measured_rows(
        "move = dual[v0 + j] - scratch[saved + j]",
        "first += move * (point[v0 + j] - dual[v0 + j])",
        "second += move * move",
    )
    yield "agreement, moved = agreement + first, moved + second"


def sweep_source(form: Form) -> str:
    """Write the kernel that runs one iteration for each row of ``schedule``, in one pass.

    Each iteration computes ``x`` some lines ahead of the dual, into its own ring of lines, and
    trails the iteration before. For the iteration that is measured, the kernel returns the momentum
    times ``<new - point, new - old>``, and ``|new - point|^2``, over the lines that the slab owns.
    """
    on_dual = form.scheme is Scheme.MOMENTUM
    level = block(
        "for level in range(levels):",
        "line, ring = front - lag * level, level * channels * ring_stride + ring_pad",
        "boldness, momentum = schedule[level, 4], schedule[level, 5]",
        block("if 0 <= line < lines:", (_primal_of_dual if on_dual else _diagonal_primal)(form)),
        "line -= ahead",
        block(
            "if 0 <= line < lines:",
            _measured_step(form) if on_dual else groups(form, certifying=False),
        ),
    )
    return _kernel(
        "levels, agreement, moved = schedule.shape[0], 0.0, 0.0",
        block("for front in range(lines + ahead + lag * (levels - 1)):", level),
        "return agreement, moved",
    )


def spectral_source(form: Form) -> str:
    """Write the kernel that moves ``x`` by minus ``given``, and takes the dual step.

    It puts the next residual into ``out``. The dual of ``g`` is in the further rows of ``dual``.
    """
    has_g = bool(form.g_parameters)
    move = for_parts(
        form,
        "old, change = point[own{c} + j], given[iy{c} + j]",
        "rings[ix{c} + j] = x{c} = old - change - change",
        "point[own{c} + j] = old - change - momentum * change",
    )
    g_dual = [
        *for_parts(form, "z{c} = x{c} + dual[own{c} + j] * give"),
        *g_step(form, "z", "give"),
        *for_parts(form, "dual[own{c} + j] += push * (x{c} - z{c})"),
    ]
    residual = for_parts(form, f"out[iy{{c}} + j] = {_RESIDUAL}" + " + dual[own{c} + j]" * has_g)
    front = block(
        "for front in range(lines + lag):",
        "line = front",
        block("if line < lines:", channels(form, along_line(move, iter(g_dual * has_g)))),
        "line = front - ahead",
        block("if 0 <= line < lines and boldness > 0:", groups(form, certifying=False)),
        "line = front - lag",
        block(f"if {_OWNED}:", channels(form, along_line(residual))),
    )
    return _kernel(
        "boldness, momentum, give = schedule[0, 4], schedule[0, 5], one / schedule[0, 6]",
        "push = (one + momentum) / give",
        front,
        "return 0.0, 0.0",
    )


def certificate_source(form: Form) -> str:
    """Write the kernel that sums up the gap between ``shrink * dual`` and a point ``p``.

    If ``mix`` is 1, ``p`` is the primal point of the mean pull in ``out``. If it is 0, ``p`` is the
    dual's own ``x``, and goes into ``out``. The kernel returns ``f(Cp + b)``, the rest of the gap,
    ``|dual|^2``, ``|x - y|^2`` and ``|p - x|^2``.
    """
    loop = along_line(
        for_parts(
            form,
            "pull = shrink * {tau} * {pull}",
            "x{c}, shift{c} = y[iy{c} + j] - pull, mix * (pull - out[iy{c} + j])",
            "p{c} = x{c} + shift{c}",
            dual="dual",
        ),
        g_step(form),
        g_step(form, "p"),
        for_parts(
            form,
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
        block("if line < lines:", channels(form, loop)),
        block(
            f"if {_OWNED}:",
            "displacement, rest, distance = displacement + first, rest + second, distance + third",
            block(
                "for channel in range(channels * (mix == 0)):",
                "iy0 = index(channel * y_stride + y_at[line])",
                "ix0 = index(ring + channel * ring_stride + (line & wrap) * ring_line)",
                along_line("out[iy0 + j] = rings[ix0 + j]"),
            ),
        ),
        "line -= ahead",
        block(
            "if line >= owned_from and wants_gap:",
            "first = second = third = zero",
            groups(form, certifying=True),
            "value, rest, squared_dual = value + first, rest + second, squared_dual + third",
        ),
    )
    return _kernel(
        "boldness, shrink, mix = one, schedule[0, 4], schedule[0, 5]",
        "wants_gap = schedule[0, 6] > 0",
        "value = rest = squared_dual = displacement = distance = zero",
        front,
        "return value, rest, squared_dual, displacement, distance",
    )
