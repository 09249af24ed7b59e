"""The derivatives of one solve, in terms of the user's arrays."""

from functools import cached_property

import numpy as np
import pylops

from .._backends.arrays import Array, DType, Shape, Values, is_complex, is_foreign, namespace
from .._backends.layout import Layout
from .._backends.transfer import to_library, to_numpy
from .._model.model import Model
from .._solving.derivative import (
    Batch,
    Move,
    Response,
    for_each_member,
    has_cheap_response,
    parameter_gradients,
    relative_error,
    response_of,
)
from .._solving.options import Options
from .._solving.result import Result
from .._solving.solver import Solution, Solver
from .embedding import Embedding, embedded


class Sensitivity:
    """How a force moves the answer of a prox or of a minimisation. All vectors are flat."""

    def __init__(
        self,
        result: Result,
        solution: Solution,
        embedding: Embedding | None,
        options: Options,
        for_one_product: bool,
    ) -> None:
        self.result = result
        self.x: Array = result.x.flatten()
        self._solution = solution
        self._embedding = embedding
        self._error = relative_error(solution, result, options)
        self._for_one_product = for_one_product
        self._batch: Batch | None = None

    def check(self) -> None:
        if (status := self.result.status) in ("infeasible", "diverged"):
            raise ValueError(f"there is no derivative, since the solve ends as {status}")

    @property
    def is_cheap(self) -> bool:
        return has_cheap_response(self._solution)

    @cached_property
    def response(self) -> Response:
        self.check()
        return response_of(self._solution, self._error, self._for_one_product, self._batch)

    def _on_unknowns(self, force: Array) -> Array:
        own = self._embedding.force(force) if self._embedding else force
        units = self._solution.problem.form.units
        own = own if units is None else units * own
        return np.pad(own, (0, self._solution.x.size - own.size))

    def _for_user(self, move: Move, like: Array) -> Array:
        form = self._solution.problem.form
        own = move.x[: form.model.size]
        own = own if form.units is None else form.units * own
        return self._embedding.outward(own, np.zeros_like(like)) if self._embedding else own

    def move(self, force: Array, transposed: bool) -> Array:
        """Return how far `force` moves the entries of ``x`` that the function depends on."""
        return self._for_user(self.response(self._on_unknowns(force), transposed, _nothing), force)

    def pull(self, force: Array, parameters: list[int]) -> tuple[Array, list[Array]]:
        """Return the transposed move, and the gradients of ``<force, x>`` for these ids."""
        if not parameters:
            return self.move(force, transposed=True), []
        own = self._on_unknowns(force)

        def gradients(move: Move) -> list[Array]:
            found = parameter_gradients(self._solution, move, own)
            return [found[parameter] for parameter in parameters]

        move = self.response(own, True, gradients)
        return self._for_user(move, force), gradients(move)

    def passed(self, w: Array) -> Array:
        """Return the entries of `w` that the solve hands back as they came, and else zeros."""
        if self._embedding is None:
            return np.zeros_like(w)
        return self._embedding.outward(0 * self._embedding.force(w), w)


def _nothing(move: Move) -> list[Array]:
    return []


class Derivative(Sensitivity):
    """Takes the prox at one point, and holds its own copy of that.

    `tau` is the user's step for each entry. Unless it serves `as_a_whole`, each member of a batch
    is made accurate by itself.
    """

    def __init__(
        self,
        solver: Solver,
        opened: tuple[Model, Layout, Values],
        embedding: Embedding | None,
        options: Options,
        for_one_product: bool = False,
        as_a_whole: bool = False,
    ) -> None:
        model, layout, tau = opened
        inner, step = embedded(embedding, layout, tau)

        def solve(options: Options) -> tuple[Result, Solution]:
            return solver.solve_and_keep(*solver.prepare(model, inner, step, options), inner)

        if as_a_whole:
            super().__init__(*solve(options), embedding, options, for_one_product)
        else:
            result, solution, batch, error = for_each_member(solve, options)
            super().__init__(result, solution, embedding, options, for_one_product)
            self._batch, self._error = batch, error
        self._tau = np.array(tau)
        with np.errstate(invalid="ignore"):
            self._pull = np.nan_to_num(
                (self.x - layout.flat) / tau, nan=0.0, posinf=0.0, neginf=0.0
            )

    def forward(self, w: Array) -> Array:
        return np.asarray(self.move(w / self._tau, transposed=False) + self.passed(w))

    def in_y(self, w: Array, move: Array) -> Array:
        """Return the gradient of ``<w, x>``, given the transposed `move` of `w`."""
        return np.asarray(move / self._tau + self.passed(w))

    def in_tau(self, move: Array) -> Array:
        return np.asarray((move.conj() * self._pull).real / self._tau)


class Jacobian(pylops.LinearOperator):  # type: ignore[misc]
    """The derivative of a prox in its input. Over complex numbers it is only real-linear."""

    def __init__(self, derivative: Derivative, shape: Shape, dtype: DType) -> None:
        dims = shape or (1,)
        super().__init__(dtype=dtype, dims=dims, dimsd=dims, clinear=dtype.kind != "c", name="J")
        self._derivative = derivative

    def _apply(self, w: Array, adjoint: bool) -> Array:
        if is_foreign(w):
            return to_library(self._apply(to_numpy(w), adjoint), namespace(w))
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
