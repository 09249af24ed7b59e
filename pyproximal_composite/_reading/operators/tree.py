"""Reading an operator level by level, and keeping only what its own products confirm.

Only exact types are taken apart. A subclass, an instance with a replaced product, and anything
that does not do what we read in it, is a leaf.
"""

from functools import lru_cache, partial

import numpy as np
import pylops
import scipy.sparse as sp
from pylops import LinearOperator
from scipy.sparse.linalg import LinearOperator as SciPyOperator

from ..._backends.arrays import Array, Shape, is_foreign
from ..._backends.tensors import is_tensor
from ..._model.linear.nodes import Node
from ..classes import classes_of
from ..limits import check_operator
from ..state import once, runs_other_code
from ..watch import Watch
from .confirmation import is_unmodified, matches
from .convolutions import CONVOLUTIONS, Convolution
from .derivatives import DERIVATIVES, Derivative, UnevenSampling
from .leaves import Leaf, Verbatim
from .readers import RECIPES, Recipe, read_matrix

#: PyLops applies what lies deeper than this, since it needs fewer of Python's frames than we do.
_DEEPEST = 40


class OwnOperator(LinearOperator):  # type: ignore[misc]
    """A node of our own as a PyLops operator, so that it can serve as ``C``."""

    def __init__(self, node: Node) -> None:
        super().__init__(dtype=np.dtype(float), shape=node.shape)
        self.node = node

    def _matvec(self, x: Array) -> Array:
        return self.node.forward(x)

    def _rmatvec(self, v: Array) -> Array:
        return self.node.adjoint(v)


def _combines_as_read(recipe: Recipe, op: LinearOperator) -> bool:
    """Check one level alone, so that a large part cannot hide a fault in a small one."""
    return matches(recipe.read(op, Verbatim).forward, op)


def _is_confirmed(recipe: Recipe, op: LinearOperator, unmodified: bool) -> bool:
    if unmodified:
        return bool(once(type(op), None, lambda: _combines_as_read(recipe, recipe.example())))
    return _combines_as_read(recipe, op)


def _taken_apart(watch: Watch, op: LinearOperator, compared: bool, level: int) -> Node | None:
    """Return the tree of an operator of a known class, or None if it is not as we expect."""
    if isinstance(op, DERIVATIVES):
        return Derivative(op, compared)
    recipe = RECIPES.get(type(op))
    if recipe is None or getattr(op, "nproc", 1) != 1 or runs_other_code(op):
        return None
    unmodified = compared or is_unmodified(op, recipe.rebuild)
    compared = compared or (unmodified and recipe.builds_parts)
    try:
        node = recipe.read(op, partial(_read, watch, compared=compared, level=level + 1))
        whole = type(node) is Leaf and node.operator is op
        confirmed = not whole and node.shape == op.shape and _is_confirmed(recipe, op, unmodified)
    except UnevenSampling:
        raise
    except Exception:
        return None
    return node if confirmed else None


def _read(watch: Watch, op: LinearOperator, compared: bool = False, level: int = 0) -> Node:
    """Return the tree. If `compared`, `op` is part of an operator that is unmodified."""
    if type(op) is OwnOperator:
        return op.node
    node = _taken_apart(watch, op, compared, level) if level < _DEEPEST else None
    if node is None:
        # A saved product shows any other change in a leaf.
        watch.members(op, "shape", "dims")
        return Convolution(op) if type(op) in CONVOLUTIONS else Leaf(op)
    if type(op) in classes_of(pylops, "MatrixMult"):
        watch.matrix(op.A)
    watch.attributes(op)
    return node


def is_operator(value: object) -> bool:
    return isinstance(value, LinearOperator | SciPyOperator)


def is_distributed(value: object) -> bool:
    """Say whether `value` is of a class from pylops-mpi, without importing that."""
    return any(base.__module__.startswith("pylops_mpi.") for base in type(value).__mro__)


def read_operator(
    operator: object, name: str, watch: Watch | None = None, *, copy: bool = False
) -> Node:
    """Return the tree of a PyLops or SciPy operator, an array or a sparse matrix."""
    if is_operator(operator):
        check_operator(operator, name)
        return _read(watch or Watch(), operator)
    array = isinstance(operator, np.ndarray | list | tuple) or is_foreign(operator)
    array |= is_tensor(operator)
    if array or sp.issparse(operator):
        node = read_matrix(operator, name, copy)
        if watch is not None:
            watch.matrix(operator)
        return node
    if is_distributed(operator):
        raise TypeError(f"{name} is distributed, which only C of the two prox classes may be")
    raise TypeError(
        f"{name} must be a PyLops or SciPy linear operator, an array or a sparse matrix, "
        f"got {type(operator).__name__}"
    )


@lru_cache(maxsize=8)
def forward_gradient(dims: Shape) -> Node:
    return _read(Watch(), pylops.Gradient(dims, kind="forward"))
