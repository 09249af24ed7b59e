"""PyProximal's `Quadratic`, whose operator must be checked and inverted."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial

import numpy as np
import pyproximal as pp

from ..._backends.arrays import Array, inner, is_complex, namespace
from ..._model.functions.norms import SquaredNorm
from ..._model.functions.opaque import QuadraticForm
from ..._model.linear.nodes import Node
from ..._model.linear.probing import DEFECT_LIMIT
from ..._model.linear.shifted_solve import ShiftedSolver
from ..._model.model import Piece
from .examples import VECTOR, WEIGHTS, matrix
from .penalties import tilt
from .reader import Site, reads


def _check_symmetric(node: Node, like: Array, label: str) -> None:
    a, b = map(namespace(like).asarray, np.random.default_rng(0).standard_normal((2, like.size)))
    image = node.forward(a).copy()
    asymmetry = inner(image, b) - inner(a, node.forward(b))
    if is_complex(image) or abs(asymmetry) > DEFECT_LIMIT * math.sqrt(inner(image, image)):
        raise ValueError(f"Op of {label} must be real and symmetric; see LinearMonotone")


def _factored(node: Node, site: Site, name: str) -> ShiftedSolver:
    _check_symmetric(node, np.empty(site.size), site.label)
    return ShiftedSolver(node, name)


def _matrix_free(node: Node, site: Site, name: str, constant: float) -> QuadraticForm:
    # It may change unseen, so it is read, and checked, at every call.
    site.reader.watch.always_reread()
    node.forget()
    solver = ShiftedSolver(node, name)
    checked = False

    def check(x: Array) -> Array:
        nonlocal checked
        if not checked:
            _check_symmetric(node, x, site.label)
            checked = True
        return x

    # An operator on a GPU refuses NumPy's arrays. It is checked once there is an input.
    with suppress(TypeError):
        check(np.empty(site.size))
    return QuadraticForm(
        lambda a, t: solver.solve(check(a), t), lambda c: node.forward(check(c)), constant
    )


@reads(lambda: pp.Quadratic(matrix(np.outer(VECTOR, VECTOR) + np.diag(WEIGHTS)), VECTOR))
def _quadratic(f: pp.Quadratic, site: Site) -> list[Piece]:
    label = site.label
    constant = float(f.c)
    name = f"Op of {label}, not convex,"
    node = None if f.Op is None else site.operator(f.Op)
    if node is None:
        piece = Piece(SquaredNorm(0.0, constant))
    elif node.explicit:
        solver = site.reader.memo.get(label, node, partial(_factored, node, site, name))
        piece = Piece(QuadraticForm(solver.solve, node.forward, constant))
    else:
        piece = Piece(_matrix_free(node, site, name, constant))
    return [piece] if f.b is None else tilt([piece], site.entries(f.b, "b"), site.size)
