"""Warning of an `L21` whose groups join differences that belong to different pixels."""

import math
from contextlib import suppress
from itertools import pairwise

from .._backends.arrays import Shape
from .._model.linear.coefficients import NotLocal
from .._model.linear.nodes import Node
from .._model.linear.taps import channels_of
from .._model.model import Term
from .warning import warn_user


def _coupled_axes(node: Node, dims: Shape) -> set[int]:
    """Return the axes of its stencil, if it puts out a stack of arrays of shape `dims`."""
    with suppress(NotLocal):
        x = channels_of(dims, node.shape[1] // math.prod(dims), ())
        fields = node.trace(x, adjoint=False).fields
        if {place.strides for place in fields} == {place.strides for place in x.fields}:
            offsets = {offset for field in fields.values() for _, offset in field}
            return {axis for offset in offsets for axis, step in enumerate(offset) if step}
    return set()


def _remedy(node: Node, group: int) -> str | None:
    """Return the call that was probably meant, or None if nothing shows the groups to be wrong."""
    period = node.shape[0] // group
    grids = set(node.grids())
    if len(grids) != 1 or period % (size := math.prod(dims := grids.pop())) == 0:
        return None
    shape = count, *_ = node.shape[0] // size, *dims
    if node.shape[0] % size or node.shape[1] % size or (count, len(dims)) == (1, 1):
        return None
    if not (coupled := _coupled_axes(node, dims)):
        return None
    leading = [math.prod(shape[:k]) for k in range(len(shape) + 1)]
    aligned = any(group % a == 0 and b % group == 0 for a, b in pairwise(leading))
    if aligned and period % math.prod(dims[min(coupled) :]) == 0:
        return None
    channels = [k for k, n in enumerate(dims) if k not in coupled and n * count == group]
    if channels:
        axis = channels[-1] - len(dims) if channels[-1] == len(dims) - 1 else channels[-1]
        return f"To join the channels, use TotalVariation({dims}, sigma, channel_axis={axis})"
    if group in leading:
        return None
    return f"To join the {count} differences at each pixel, use L21(ndim={count}) or TotalVariation"


def _remedy_by_shape(node: Node, group: int, dims: Shape, shape: Shape) -> str | None:
    """Return the call that was probably meant, if an operator acts alike on trailing components."""
    if len(shape) < 2 or dims[1:] != shape[1:] or math.prod(shape[1:]) != group:
        return None
    if next(node.grids(), None) is not None:
        return None
    axes = (*range(1, len(shape)), 0)
    return (
        f"Here that is not one group for each of the {shape[0]} rows of its output {shape}. "
        f"To join the {group} entries of each row, use pylops.Transpose({shape}, {axes}) @ C"
    )


def check_groups(term: Term, dims: Shape, shape: Shape) -> None:
    """`dims` and `shape` are those of the operator's input and output."""
    node = term.operator
    for piece in term.pieces:
        group = 1 if piece.operator else piece.function.only_part(node.shape[0]).group
        if not 1 < group < node.shape[0]:
            continue
        if remedy := _remedy(node, group) or _remedy_by_shape(node, group, dims, shape):
            warn_user(
                f"the groups of L21(ndim={group}) in f{term.suffix} cut across the axes of "
                f"C{term.suffix}: L21 splits its flat input into {group} equal parts, so each "
                f"group joins differences from distant pixels. {remedy}"
            )
