"""From the duals of the blocks to one dual for each of the user's terms."""

from collections.abc import Callable, Iterator
from typing import cast

from .._backends.arrays import Array, consecutive_slices, is_complex, namespace
from .arrangement import Summand
from .functions.parts import is_zero
from .placement import placed
from .problem import Problem

#: A bound holds an entry back if it undoes all but this part of a push.
_HELD = 1e-6


def force_of_g(problem: Problem, duals: list[Array], x: Array) -> Array:
    """Return the element of ``g``'s operator that balances the other forces at a solution."""
    force = problem.pull(x)
    for block, v in zip(problem.blocks, duals, strict=True):
        back = block.map.node.adjoint(v)
        force = force - (back if is_complex(x) else back.real)
    return force


def shares_of_g(problem: Problem, duals: list[Array], x: Array) -> list[Array]:
    """Split the subgradient of ``g`` among the summands that it stands for."""
    form = problem.form
    xp = namespace(x)
    rest = force_of_g(problem, duals, x)
    rest = (rest if form.slope is None else rest - form.slope)[: form.model.size].copy()
    if len(form.in_g) == 1:
        return [form.in_g[0].node.forward(rest)]
    shares = []
    for summand in form.in_g:
        # Each box takes what is left at the entries where its own bound holds x back.
        own = summand.node.forward(rest)
        at = summand.node.forward(x[: form.model.size])
        nearest = placed(summand.with_offset_inside(), xp).nearest(at + own)
        shares.append(xp.where(abs(nearest - at) <= _HELD * abs(own), own, 0))
        rest = rest - summand.node.adjoint(shares[-1])
    return shares


def split(summand: Summand, v: Array) -> list[tuple[Summand, Array]]:
    """Return the dual of each summand that was joined into this one."""
    if not summand.members:
        return [(summand, v)]
    slices = consecutive_slices([member.rows for member in summand.members])
    return [(member, v[own]) for member, own in zip(summand.members, slices, strict=True)]


def summand_duals(
    problem: Problem, duals: list[Array], x: Array, is_wanted: Callable[[Summand], object]
) -> Iterator[tuple[Summand, Array]]:
    """Yield the dual of each summand of the model that `is_wanted`, in the user's units."""
    form = problem.form
    xp = form.spec.xp
    pairs = [pair for own in zip(form.in_blocks, duals, strict=True) for pair in split(*own)]
    pairs += [(summand, xp.zeros(summand.rows, x.dtype)) for summand in form.dropped]
    pairs += [(s, s.gradient(x[: form.model.size])) for s in form.squares if is_wanted(s)]
    if any(map(is_wanted, form.in_g)):
        pairs += zip(form.in_g, shares_of_g(problem, duals, x), strict=True)
    for summand, v in pairs:
        if is_wanted(summand):
            v = v if is_zero(summand.slope) else v + placed(summand.slope, xp)
            yield summand, v if summand.gain is None else summand.gain * v


def term_duals(problem: Problem, duals: list[Array], x: Array) -> list[Array]:
    form = problem.form
    if form.has_block_for_each_term:
        return duals
    terms = form.model.terms
    joined: dict[int, Array] = {}
    for summand, v in summand_duals(problem, duals, x, lambda s: s.term is not None):
        k = cast(int, summand.term)
        if summand.inside is not None:
            v = summand.inside.adjoint(v).copy()
            if is_complex(v) and not is_complex(terms[k].operator.forward(x[: form.model.size])):
                v = v.real
        joined[k] = joined[k] + v if k in joined else v
    return [joined[k] for k in range(len(terms))]
