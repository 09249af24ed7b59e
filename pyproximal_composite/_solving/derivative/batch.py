"""Finding the members of a batch, which are parts of a problem that share nothing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array
from ..._model.functions.parts import Part, PenaltyKind
from ..._model.linear.saved_product import positive_probe
from ..._model.problem import Problem
from .move import Move

#: Members that act on each other by less than this count as apart.
_ROUNDING = 1e-10


class Batch(NamedTuple):
    """The member of each unknown, and of each row of each block. It is 0 if there is only one."""

    of_x: Array
    of_rows: list[Array]

    def norms(self, x: Array) -> Array:
        """Return the norm of each member."""
        if not self.of_x.ndim:
            return np.array([np.linalg.norm(x)])
        return np.sqrt(np.bincount(self.of_x, np.abs(x) ** 2))

    def peaks(self, x: Array) -> Array:
        """Return the norm that each member would have if all its entries were as its largest."""
        if not self.of_x.ndim:
            return np.array([np.abs(x).max() * math.sqrt(x.size)])
        sizes = np.bincount(self.of_x)
        largest = np.zeros(sizes.size)
        np.maximum.at(largest, self.of_x, np.abs(x))
        return np.asarray(largest * np.sqrt(sizes))

    def scaled(self, move: Move, factors: Array) -> Move:
        """Return `move` with each member times its factor."""
        duals = [factors[rows] * v for rows, v in zip(self.of_rows, move.duals, strict=True)]
        return Move(factors[self.of_x] * move.x, duals)


class _Coupled(Exception):
    """A row, a group or an unknown belongs to two members."""


def _labels(weighted: Array, plain: Array) -> Array:
    """Return the whole numbers by which two products differ, and 0 where they vanish."""
    is_seen = np.abs(plain) > _ROUNDING**1.5 * np.abs(plain).max(initial=0)
    labels = np.rint((weighted / np.where(is_seen, plain, np.inf)).real)
    if not np.linalg.norm(weighted - labels * plain) <= _ROUNDING * np.linalg.norm(weighted):
        raise _Coupled
    return labels.astype(np.intp)


def _by_groups(labels: Array, parts: list[Part]) -> Array:
    """Return `labels` with one label for all entries of a group."""
    labels = labels.copy()
    for part in parts:
        if part.kind is PenaltyKind.OTHER or not part.group:
            raise _Coupled
        groups = labels[part.where].reshape(part.group, -1)
        shared = groups.max(axis=0)
        if ((groups != shared) & (groups > 0)).any():
            raise _Coupled
        groups[:] = shared
    return labels


def _spread(problem: Problem, labels: Array) -> Batch:
    """Pass the positive `labels` on to the rows, and from there to the auxiliary unknowns.

    Labels commute with an operator exactly if it keeps the members apart.
    """
    probe = positive_probe(labels.size).astype(problem.y.dtype)
    while True:
        of_rows = []
        for block in problem.blocks:
            weighted = block.map.forward(probe * labels).copy()
            plain = block.map.forward(probe * (labels > 0))
            of_rows.append(_by_groups(_labels(weighted, plain), block.parts))
        if labels.all():
            break
        weighted = plain = np.zeros_like(probe)
        for block, rows in zip(problem.blocks, of_rows, strict=True):
            dual = positive_probe(rows.size).astype(probe.dtype)
            weighted = weighted + block.map.adjoint(dual * rows)
            plain = plain + block.map.adjoint(dual * (rows > 0))
        found = _labels(weighted, plain)
        if not found[labels == 0].any():
            break
        labels = np.where(labels > 0, labels, found)
    if problem.g is not None and not problem.g.separable:
        _by_groups(labels, problem.g.parts(labels.size))
    # What no member reaches may go with any.
    return Batch(np.maximum(labels - 1, 0), [np.maximum(rows - 1, 0) for rows in of_rows])


def _indices(problem: Problem) -> Iterator[tuple[Array, int]]:
    """Yield the index of each entry along each axis that ``x`` is known to have, and its length."""
    model = problem.form.model
    for dims in dict.fromkeys([*model.dims, *model.inner_dims]):
        for index, length in zip(np.indices(dims, sparse=True), dims, strict=True):
            if 1 < length < model.size:
                yield np.broadcast_to(index, dims).ravel(), length


def batch_of(problem: Problem) -> Batch:
    """Split the problem along each axis that no operator and no group crosses."""
    batch = Batch(np.array(0), [np.array(0)] * len(problem.blocks))
    model = problem.form.model
    members = np.zeros(model.size, np.intp)
    for index, length in _indices(problem):
        finer = members * length + index
        if batch.of_x.ndim:
            # Two shapes may name the same axis, which leaves numbers unused.
            finer = (np.cumsum(np.bincount(finer) > 0) - 1)[finer]
        try:
            batch = _spread(problem, np.pad(finer + 1, (0, model.hidden)))
        except _Coupled:
            continue
        members = finer
    return batch
