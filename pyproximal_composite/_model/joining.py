"""Joining many small terms into one, which takes one step and one pair of products for all."""

import math
from collections import defaultdict
from collections.abc import Hashable

import scipy.sparse as sp

from .._backends.arrays import Constant, consecutive_slices
from .arrangement import Summand
from .functions.parts import is_zero
from .functions.stacked import Stacked, end_to_end
from .linear.nodes import Node, Slice
from .linear.selection import MANY, Selection, stacked

#: Operators share a step if their largest entries lie nearest to the same power of this.
_SPREAD = 4.0


def _largest_entry(node: Node) -> float | None:
    if isinstance(node, Slice | Selection):
        return 1.0
    if (matrix := node.matrix()) is None:
        return None
    entries = matrix.data if sp.issparse(matrix) else matrix
    return float(abs(entries).max()) if entries.size else 0.0


def _kind(summand: Summand) -> Hashable:
    """Return what the terms of one block have in common, or None if this one stays alone."""
    node = summand.node
    # Only a matrix shows its scale, and needs no dot test of its own.
    if summand.auxiliary or not node.explicit or node.has_derivative:
        return None
    # A kernel takes many local terms as they are.
    if node.traceable and not isinstance(node, Slice):
        return None
    largest = _largest_entry(node)
    if largest is None or not 0 < largest < math.inf:
        return None
    f = summand.function
    return round(math.log(largest, _SPREAD)), f.finite, f.real_only, f.complex_parameters


def _joined(members: list[Summand]) -> Summand:
    slices = consecutive_slices([member.rows for member in members])
    offset = None
    if any(member.offset is not None for member in members):
        offset = end_to_end([(0.0 if m.offset is None else m.offset, m.rows) for m in members])
    function = Stacked([member.function for member in members], slices)
    node = stacked([member.node for member in members])
    name = f"among {members[0].name} to {members[-1].name}"
    slope: Constant = 0.0
    if not all(is_zero(member.slope) for member in members):
        slope = end_to_end([(member.slope, member.rows) for member in members])
    return Summand(function, node, name, offset, slope=slope, members=tuple(members))


def join_like_terms(summands: list[Summand]) -> list[Summand]:
    """Return summands with the same sum. Those that stay alone come first, in their order."""
    if len(summands) < MANY:
        return summands
    kinds = list(map(_kind, summands))
    alike: dict[Hashable, list[Summand]] = defaultdict(list)
    for kind, summand in zip(kinds, summands, strict=True):
        alike[kind].append(summand)
    many = {kind: some for kind, some in alike.items() if kind and len(some) >= MANY}
    alone = [summand for kind, summand in zip(kinds, summands, strict=True) if kind not in many]
    return alone + list(map(_joined, many.values()))
