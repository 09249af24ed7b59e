"""A distributed input and its operators, seen from one rank."""

import math
from typing import Any

import numpy as np
from pylops_mpi import DistributedArray, StackedDistributedArray

from pyproximal_composite._model.functions.base import Function
from pyproximal_composite._model.functions.calculus import Derived
from pyproximal_composite._model.functions.norms import GroupNorm, SquaredNorm
from pyproximal_composite._model.linear.nodes import Node
from pyproximal_composite._model.model import Piece
from pyproximal_composite._reading import distributed as mpi
from pyproximal_composite._reading.inputs import Layout, as_array, step_size
from pyproximal_composite._reading.operators import is_distributed
from pyproximal_composite._reading.terms import Term, make_term, split_terms

from ..arrays import Array, Space
from .form import Form, Split, Stacking, by_planes, form_of
from .space import Ranks


def _acts_locally(f: Function, form: Form) -> bool:
    """Whether the prox of `f` on each rank's part is the prox on the whole."""
    if isinstance(f, Derived):
        return hasattr(f, "f") and _acts_locally(f.f, form)
    if isinstance(f, GroupNorm) and f.group > 1:
        counts = [leaf.counts for leaf in form.leaves]
        return f.group == len(counts) and counts.count(counts[0]) == len(counts)
    return f.separable and not (isinstance(f, SquaredNorm) and f.constant)


class DistributedLayout(Layout):
    """The input in the split `working`, which the operators produce."""

    def __init__(self, value: Any, working: Form, ranges: list[Form], name: str) -> None:
        self._given, self._working, self._ranges = form_of(value), working, ranges
        self.space = Ranks(working.comm, working.replicated)
        local = working.flatten(value)
        with self.space.together():
            local = as_array(local, name)
        dtype = np.result_type(*working.comm.allgather(local.dtype))
        self._hold(local.astype(dtype, copy=False), int(self.space.sum(local.size)))

    def restore(self, flat: Array) -> Any:
        array = self._working.build(flat.astype(self.dtype, copy=False))
        return (
            array if self._given == self._working else self._given.build(self._given.flatten(array))
        )

    def flatten(self, value: Any) -> Array:
        return self._working.flatten(value)

    def step_size(self, tau: Any) -> Array:
        if self.space.max(float(is_distributed(tau))):
            tau = self.flatten(tau)
        with self.space.together():
            tau = step_size(tau, self.flat.size)
        largest, least = self.space.max(np.max(tau)), -self.space.max(-np.min(tau))
        return (
            largest
            if largest == least
            else (tau * np.ones(self.flat.size)).astype(self.flat.real.dtype)
        )

    def join(self, duals: list[Array]) -> Any:
        each = zip(self._ranges, duals, strict=True)
        arrays = [form.build(Layout.join(self, [v])) for form, v in each]
        return (
            arrays[0] if len(arrays) == 1 else StackedDistributedArray(arrays, self._working.comm)
        )

    def check(self, pieces: list[Piece], term: int | None) -> None:
        form = self._working if term is None else self._ranges[term]
        for piece in pieces:
            if piece.operator is not None or not (
                form.replicated or _acts_locally(piece.function, form)
            ):
                raise ValueError(
                    f"{'g' if term is None else 'f'} couples entries on different ranks. With "
                    "distributed arrays use L1, Box, Huber, L2 without Op, or L21 with ndim equal "
                    "to the number of stacked blocks"
                )


def _forms(operator: Any, given: Form, cache: dict[Any, Any]) -> tuple[Form, Form]:
    """The splits in which `operator` gives its adjoint and forward products."""
    stencil, comm = mpi.global_stencil(operator), given.comm
    if stencil is not None:
        planes = by_planes(stencil.dims, comm)
        stack = Stacking(comm, (planes,) * len(stencil.differences))
        return planes, stack if mpi.gives_stack(operator) else planes
    key = ("forms", id(operator), given.replicated)
    if key not in cache:
        image = operator.matvec(given.flat().build(np.zeros(given.size, operator.dtype)))
        cache[key] = operator, form_of(operator.rmatvec(image)), form_of(image)
    return cache[key][1:]


def _node(operator: Any, working: Form, codomain: Form) -> Node:
    stencil = mpi.global_stencil(operator)
    if stencil is not None:
        plane = math.prod(stencil.dims[1:])
        stencil = stencil._replace(dims=(working.size // plane, *stencil.dims[1:]))
    node = mpi.DistributedLeaf(operator, working, codomain, stencil)
    node.range_space = Ranks(working.comm, codomain.replicated)
    return node


def open_distributed(
    value: Any, name: str, arguments: tuple[Any, Any, Any, Any], space: Space, cache: dict[Any, Any]
) -> tuple[Layout, list[Term]]:
    """The layout of `value` and the terms for ``arguments = (f, C, b, norm)``."""
    with space.together():
        split = split_terms(*arguments)
        operators = [operator for _, operator, *_ in split]
        if not all(map(is_distributed, operators)):
            raise TypeError("if one operator in C is from pylops-mpi, all must be")
        if not isinstance(value, DistributedArray | StackedDistributedArray):
            raise TypeError(f"C is distributed, so {name} must be a DistributedArray")
    given = form_of(value)
    size = sum(math.prod(leaf.shape) for leaf in given.leaves)
    for operator in operators:
        shaped = isinstance(given, Split) and len(given.shape) > 1 and len(operator.dims) > 1
        if size != operator.shape[1] or (shaped and given.leaves[0].shape != tuple(operator.dims)):
            raise ValueError(
                f"{name} has shape {value.global_shape}, but C expects {operator.dims}"
            )
    forms = [_forms(operator, given, cache) for operator in operators]
    gridded = [
        form for op, (form, _) in zip(operators, forms, strict=True) if mpi.global_stencil(op)
    ]
    working, ranges = (gridded or [forms[0][0]])[0], [codomain for _, codomain in forms]
    layout = DistributedLayout(value, working, ranges, name)
    with space.together():
        return layout, [
            make_term(*term, _node(term[1], working, codomain))
            for term, codomain in zip(split, ranges, strict=True)
        ]
