"""The checked parts of a Lur'e system, and the metric ``P`` in which it is monotone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Array, Matrix, VectorMap, columns_of
from .._backends.space import SERIAL
from .._model.linear.algebra import Adjoint, Sum, compose
from .._model.linear.nodes import Node, Slice, Stored
from .._model.linear.probing import least_eigenvalue
from .._operators.composite import CompositeProx
from .._operators.linear_monotone import LinearMonotone
from .._operators.monotone import MonotoneOperator
from .._reading.accepted import FunctionLike, OperatorLike
from .._reading.inputs import as_array
from .._reading.operators import is_operator, read_operator
from .._reading.watch import Watch

#: Relative mismatch allowed in ``P B = C'`` and ``P = P'``; single-precision entries pass.
MISMATCH = 1e-6
#: Up to this size, operators are used as dense matrices.
SMALL = 300
norm = SERIAL.norm


def real_vector(value: object, size: int, name: str) -> Array:
    vector = np.asarray(as_array(value, name))
    if vector.size != size or vector.dtype.kind == "c":
        raise ValueError(f"{name} must have {size} real entries, got {vector.dtype} {vector.shape}")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} is not finite: it holds NaN or inf")
    return vector.astype(float).ravel()


def columns(product: VectorMap, count: int) -> Array:
    return columns_of(product, count).astype(float)


def _read(operator: object, name: str, watch: Watch) -> Node:
    node = read_operator(operator, name, watch)
    if not node.explicit:
        watch.always_reread()
    return node


def _shaped(operator: object, shape: tuple[int, int], name: str, watch: Watch) -> Node:
    node = _read(operator, name, watch)
    if node.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match C, got {node.shape}")
    image = node.forward(np.ones(shape[1]))
    if np.iscomplexobj(image) and image.imag.any():
        raise ValueError(f"{name} must be real")
    if not np.isfinite(image).all():
        raise ValueError(f"{name} is not finite: it holds NaN or inf")
    return node


def _differ(first: VectorMap, second: VectorMap, size: int) -> bool:
    probes = np.random.default_rng(0).standard_normal((3, size))
    pairs = ((first(probe).copy(), second(probe)) for probe in probes)
    return not all(norm(a - b) <= MISMATCH * norm(b) for a, b in pairs)


def _checked_metric(P: object, B: Node, C: Node, watch: Watch) -> Node:
    metric = _shaped(P, (C.shape[1],) * 2, "P", watch)
    if _differ(metric.forward, metric.adjoint, C.shape[1]):
        raise ValueError("P must be symmetric positive definite, but it is not symmetric")
    if not least_eigenvalue(metric) > 0:
        raise ValueError("P must be symmetric positive definite, but it is not definite")
    if _differ(compose(metric, B).forward, C.adjoint, C.shape[0]):
        raise ValueError("P B = C' does not hold")
    return metric


def _checked_feedthrough(D: object, size: int, watch: Watch) -> Node:
    node = _shaped(D, (size, size), "D", watch)
    gain = norm(node.forward(np.random.default_rng(0).standard_normal(size))) / size**0.5
    if gain and least_eigenvalue(Sum(node, Adjoint(node))) < -MISMATCH * gain:
        raise ValueError("D + D' must be positive semidefinite, but it has a negative eigenvalue")
    return node


class Parts:
    """``x' = -f(x) + B lam``, ``lam in -M(C x + D lam + b)``.

    Attributes
    ----------
    linear : Node or None
        The linear part of `f`, if that is known to be affine.
    P : Node or None
        The user's metric, or the identity if ``B = C'``.
    watch : Watch
        Tells when they must be read again.
    """

    def __init__(
        self,
        f: object,
        B: object,
        C: OperatorLike,
        M: FunctionLike,
        P: object,
        D: object,
        b: object,
    ) -> None:
        self.given_C = C
        self.M = M
        self.watch = watch = Watch(hashes=True)
        watch.value(b)
        self.C = _read(C, "C", watch)
        m, n = self.m, self.n = self.C.shape
        self.B = _shaped(B, (n, m), "B", watch)
        self.linear: Node | None = None
        self._f: Callable[[Array], object]
        if isinstance(f, LinearMonotone):
            self._f = f.grad
            if type(f) is LinearMonotone:
                reading = f._current()
                self._f = reading.image
                self.linear = reading.solver.node
                watch.include(reading.watch)
                watch.blind |= not self.linear.explicit
            self.field(np.zeros(n))
        elif isinstance(f, MonotoneOperator) or hasattr(f, "prox"):
            raise TypeError("f must be a function of x or a linear operator, not a prox")
        elif callable(f) and not is_operator(f):
            self._f = f
        else:
            self.linear = _shaped(f, (n, n), "f", watch)
            self._f = self.linear.forward
        self.P: Node | None = None
        if P is not None:
            self.P = _checked_metric(P, self.B, self.C, watch)
        elif not _differ(self.B.forward, self.C.adjoint, m):
            self.P = Slice(n)
        self.D = None if D is None else _checked_feedthrough(D, m, watch)
        self.b = b if b is None or callable(b) else self._offset(b, "b")
        # This checks M now and not at the first step.
        CompositeProx(M, C)

    def _offset(self, value: object, name: str) -> Array:
        return real_vector(np.full(self.m, value) if np.ndim(value) == 0 else value, self.m, name)  # type: ignore[arg-type]

    def offset(self, time: float) -> Array | None:
        return self._offset(self.b(time), "b(t)") if callable(self.b) else self.b

    def field(self, x: Array) -> Array:
        return real_vector(self._f(x.copy()), self.n, "f(x)")

    def trial_field(self, x: Array) -> Array:
        """Return `field` without its checks, at a point that may be too far out to be finite."""
        return np.array(self._f(x.copy()), float).ravel()

    @cached_property
    def A(self) -> Matrix | None:
        """The matrix of an affine `f`, if it can be had."""
        if self.linear is None:
            return None
        if self.n <= SMALL:
            return columns(self.linear.forward, self.n)
        matrix: Matrix = self.linear.matrix()
        return sp.csc_array(matrix, dtype=float) if sp.issparse(matrix) else matrix

    def found_metric(self) -> Node:
        """Return a ``P`` with ``P B = C'``, or raise an error that says why there is none."""
        if self.P is not None:
            return self.P
        needed = "an equilibrium of this system needs a symmetric positive definite P with P B = C'"
        if max(self.m, self.n) > 4 * SMALL:
            raise ValueError(f"{needed}. At this size it must be given")
        B = columns(self.B.forward, self.m)
        C = columns(self.C.adjoint, self.m).T
        product = C @ B
        size = np.abs(product).max()
        if np.abs(product - product.T).max() > MISMATCH * size:
            raise ValueError(f"{needed}, and none exists, because C B is not symmetric")
        if np.linalg.eigvalsh(product)[0] < -MISMATCH * size:
            raise ValueError(f"{needed}, and none exists, because C B has a negative eigenvalue")
        P = C.T @ np.linalg.pinv(product, 1e-12, hermitian=True) @ C
        P += np.abs(P).max() * (np.eye(self.n) - B @ np.linalg.pinv(B, 1e-12))
        if _differ((P @ B).dot, C.T.dot, self.m) or not least_eigenvalue(Stored(P)) > 0:
            raise ValueError(f"{needed}, and none exists, because C B has a lower rank than B or C")
        return Stored(P)
