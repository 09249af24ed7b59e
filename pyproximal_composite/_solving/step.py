"""Adly and Le's fixed-point map."""

import numpy as np

from .._backends.arrays import Array, epsilon, namespace, subtract
from .._model.linear.map import NOT_FINITE
from .._model.problem import Problem


def balanced_steps(problem: Problem, factor: float = 1.0) -> list[float]:
    """Return a ``mu`` for each block, with ``tau * norm(sqrt(mu) C)^2 <= factor``."""
    squares = [block.map.norm**2 for block in problem.blocks]
    share = factor / (problem.largest_tau * max(sum(map(bool, squares)), 1))
    return [share / (square or 1.0) for square in squares]


def adjoint_term_of(problem: Problem, duals: list[Array]) -> Array:
    """Return ``max(tau) C'v``."""
    first, *others = (
        problem.largest_tau * block.map.adjoint(v)
        for block, v in zip(problem.blocks, duals, strict=True)
    )
    return sum(others, first)


def primal_point(problem: Problem, duals: list[Array]) -> Array:
    """Return the ``x`` that belongs to these duals."""
    x = problem.y - adjoint_term_of(problem, duals) / problem.weights
    return x if problem.g is None else problem.g.prox(x, problem.tau).astype(x.dtype)


def momentum(steps: int) -> float:
    """Return the weight of the extrapolation that follows this many steps since a restart."""
    return steps / (steps + 3)


class Step:
    """The map ``u -> a - J_{f/mu}(a)``, with ``a = u + C x(u) + b``, for each block.

    It works on the scaled dual ``u = v / mu``, so it is the paper's ``Q``. In terms of ``v``
    it is ``N``, or ``P`` if there is a `g`.
    """

    def __init__(self, problem: Problem, mus: list[float]) -> None:
        self.problem = problem
        self.mus = mus
        self._x = namespace(problem.y).zeros_like(problem.y)
        #: The last outputs of C', g, C and f, in that order, to name the source of a NaN. Each
        #: is freed only when its successor is made, so that the memory is reused at once.
        self._trace: dict[tuple[str, int], Array] = {}
        #: The points ``z`` at which the `last` step evaluated each block's operator.
        self.points: list[Array] = []
        #: The rounding unit of the coarsest array that a prox has returned.
        self.precision = 0.0

    def dot(self, first: list[Array], second: list[Array]) -> float:
        """Return the inner product of scaled duals in which the map is nonexpansive."""
        each = zip(self.problem.blocks, self.mus, first, second, strict=True)
        return sum(mu * block.map.range.dot(a, b) for block, mu, a, b in each)

    def adjoint_term(self, u: list[Array]) -> Array:
        """Return ``tau C' v``. The next call may overwrite it."""
        problem = self.problem
        adjoint_term = None
        for index, (block, mu, part) in enumerate(zip(problem.blocks, self.mus, u, strict=True)):
            back = block.map.adjoint(part)
            # A view of `u` would later show any NaN in `u`, and the operator would be blamed.
            is_view = isinstance(back, np.ndarray) and np.may_share_memory(back, part)
            self._trace["adjoint", index] = back[:0] if is_view else back
            if adjoint_term is None and isinstance(back, np.ndarray):
                adjoint_term = np.multiply(back, mu * problem.tau, out=self._x)
            elif adjoint_term is None:
                adjoint_term = back * (mu * problem.tau)
            else:
                adjoint_term += back * (mu * problem.tau)
        assert adjoint_term is not None
        return adjoint_term

    def _conformed(self, output: Array, like: Array) -> Array:
        if output.dtype == like.dtype:
            return output
        if output.dtype.kind in "fc":
            self.precision = max(self.precision, epsilon(output.dtype))
        return output.astype(like.dtype)

    def primal(self, u: list[Array], adjoint_term: Array | None = None) -> Array:
        """Return ``x(u) = J_{tau g}(y - tau C' v)``. The next call may overwrite it."""
        problem = self.problem
        x = subtract(
            problem.y, self.adjoint_term(u) if adjoint_term is None else adjoint_term, self._x
        )
        if problem.g is not None:
            x = self._conformed(problem.g.prox(x, problem.tau), x)
            self._trace["g", 0] = x
        return x

    def __call__(self, u: list[Array], last: bool = False, is_zero: bool = False) -> None:
        """Replace `u` by its image, in place. Only after a `last` step can it be measured."""
        x = self.primal(u, namespace(self._x).zeros_like(self._x) if is_zero else None)
        self.points = []
        for index, block in enumerate(self.problem.blocks):
            c = self._trace["forward", index] = block.map.forward(x)
            u[index] += c
            if block.offset is not None:
                u[index] += block.offset
            z = self._conformed(block.function.prox(u[index], 1 / self.mus[index]), c)
            self._trace["f", index] = z
            if last:
                self.points.append(z.copy())
            u[index] -= z

    def argument(self, index: int, x: Array) -> Array:
        c = self._trace["forward", index] = self.problem.blocks[index].argument(x)
        return c

    def blame(self) -> None:
        """If anything gave NaN or inf in the last step, raise an error that names the first."""
        for (source, index), output in self._trace.items():
            if self.problem.space.finite(output):
                continue
            if source == "g":
                raise ValueError(f"the prox of the function g {NOT_FINITE}")
            raise self.problem.blocks[index].not_finite(prox=source == "f")
