"""The derivatives of one prox, in terms of the user's arrays."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pylops

from .._backends.arrays import Array, DType, Shape, Values, is_complex
from .._backends.layout import Layout
from .._model.model import Model
from .._solving.derivative import Response, has_cheap_response, relative_error, response_of
from .._solving.options import Options
from .._solving.solver import Solver
from .embedding import Embedding, embedded


class Derivative:
    """Solves at one point, and holds its own copy of that. All vectors are flat.

    `tau` is the user's step for each entry.
    """

    def __init__(
        self,
        solver: Solver,
        opened: tuple[Model, Layout, Values],
        embedding: Embedding | None,
        options: Options,
        for_one_product: bool = False,
    ) -> None:
        model, layout, tau = opened
        inner, step = embedded(embedding, layout, tau)
        setup, problem = solver.prepare(model, inner, step, options)
        self.result, self._solution = solver.solve_and_keep(setup, problem, inner)
        self.x: Array = self.result.x.flatten()
        self._embedding = embedding
        self._tau = np.array(tau)
        with np.errstate(invalid="ignore"):
            self._pull = np.nan_to_num(
                (self.x - layout.flat) / tau, nan=0.0, posinf=0.0, neginf=0.0
            )
        self._error = relative_error(self._solution, self.result, options)
        self._for_one_product = for_one_product

    def check(self) -> None:
        if (status := self.result.status) in ("infeasible", "diverged"):
            raise ValueError(f"the prox has no derivative, since its solve ends as {status}")

    @property
    def is_cheap(self) -> bool:
        return has_cheap_response(self._solution)

    @cached_property
    def response(self) -> Response:
        self.check()
        return response_of(self._solution, self._error, self._for_one_product)

    def move(self, force: Array, transposed: bool) -> Array:
        """Return how far `force` moves the entries of ``x`` that the function depends on."""
        embedding = self._embedding
        own = embedding.inward(force, 1.0)[0] if embedding else force
        whole = np.pad(own, (0, self._solution.x.size - own.size))
        move = self.response(whole, transposed)[: own.size]
        return embedding.outward(move, np.zeros_like(force)) if embedding else move

    def _passed(self, w: Array) -> Array | float:
        """Return the entries of `w` that the prox hands back as they came."""
        if self._embedding is None:
            return 0.0
        return self._embedding.outward(0 * self._embedding.inward(w, 1.0)[0], w)

    def forward(self, w: Array) -> Array:
        return np.asarray(self.move(w / self._tau, transposed=False) + self._passed(w))

    def in_y(self, w: Array, move: Array) -> Array:
        """Return the gradient of ``<w, x>``, given the transposed `move` of `w`."""
        return np.asarray(move / self._tau + self._passed(w))

    def in_tau(self, move: Array) -> Array:
        return np.asarray((move.conj() * self._pull).real / self._tau)


def summed_by_source(gradient: Array, sources: Values, shape: Shape) -> Array:
    """Undo a broadcast. `sources` is what it made of ``1, 2, ...`` in this `shape`."""
    if np.size(sources) == 1:
        return np.full(shape, gradient.sum())
    places = np.broadcast_to(sources, gradient.shape).ravel().astype(np.intp) - 1
    return np.bincount(places, gradient.ravel(), int(np.prod(shape))).reshape(shape)


def numbered(shape: Shape) -> Array:
    return np.arange(1.0, np.prod(shape) + 1).reshape(shape)


def pull_back(
    derivative: Derivative,
    sources: Values,
    tau_shape: Shape,
    in_weight: Callable[[Array, Array], Array] | None,
    w: Array,
    wanted: tuple[bool, ...],
) -> list[Array | None]:
    """Return the `wanted` gradients of ``Re <w, x>``: in ``y``, in ``tau`` and in the weight."""
    force = np.ravel(w).astype(derivative.x.dtype)
    move = derivative.move(force, transposed=True)
    return [
        derivative.in_y(force, move).reshape(w.shape) if wanted[0] else None,
        summed_by_source(derivative.in_tau(move), sources, tau_shape) if wanted[1] else None,
        in_weight(derivative.x, move) if in_weight and wanted[2] else None,
    ]


class Jacobian(pylops.LinearOperator):  # type: ignore[misc]
    """The derivative of a prox in its input. Over complex numbers it is only real-linear."""

    def __init__(self, derivative: Derivative, shape: Shape, dtype: DType) -> None:
        dims = shape or (1,)
        super().__init__(dtype=dtype, dims=dims, dimsd=dims, clinear=dtype.kind != "c", name="J")
        self._derivative = derivative

    def _apply(self, w: Array, adjoint: bool) -> Array:
        derivative = self._derivative
        if not np.isfinite(w).all():
            raise ValueError("the vector that the Jacobian is applied to holds NaN or inf")
        if is_complex(w) and not is_complex(derivative.x):
            return self._apply(w.real, adjoint) + 1j * self._apply(w.imag, adjoint)
        own = np.ravel(w).astype(derivative.x.dtype)
        image = (
            derivative.in_y(own, derivative.move(own, True)) if adjoint else derivative.forward(own)
        )
        return image.astype(np.result_type(self.dtype, w.dtype), copy=False)

    def _matvec(self, w: Array) -> Array:
        return self._apply(w, adjoint=False)

    def _rmatvec(self, w: Array) -> Array:
        return self._apply(w, adjoint=True)
