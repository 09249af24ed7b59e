"""Adly and Le's fixed-point map, and the certificate of its output."""

import math

import numpy as np

from .._arrays import Array, epsilon, inner, namespace, subtract
from .._problem import Block, Problem
from .._stopping import Progress

#: Rounding errors are taken as this many units of precision, times the sizes involved.
_ROUNDING = 4


def shrinkage(reach: float, pull: float, precision: float) -> float:
    """``|C| |v| / |C'v|``, which stands in for the condition number where there is no proof.

    It is capped, since a dual may also lie in the null space of a well-conditioned ``C'``.
    """
    most = precision ** (-1 / 3)
    return most if reach > most * pull else max(reach / (pull or 1.0), 1.0)


def balanced_steps(problem: Problem, factor: float = 1.0) -> list[float]:
    """A ``mu`` for each block, with ``tau * norm(sqrt(mu) C)^2 <= factor``."""
    squares = [block.map.norm**2 for block in problem.blocks]
    share = factor / (problem.largest_tau * max(sum(map(bool, squares)), 1))
    return [share / (square or 1.0) for square in squares]


class Step:
    """The map ``u -> a - J_{f/mu}(a)``, with ``a = u + C x(u) + b``, for each block.

    It works on the scaled dual ``u = v / mu``, so it is the paper's ``Q``. In terms of ``v``
    it is ``N``, or ``P`` if there is a `g`.
    """

    def __init__(self, problem: Problem, mus: list[float]) -> None:
        self.problem = problem
        self.mus = mus
        self._x = namespace(problem.y).zeros_like(problem.y)
        #: The outputs of the last step's C', g, C and f, to name the source of a NaN.
        self._trace: list[tuple[Array, Block | None, bool]] = []
        self._points: list[Array] = []
        self._pull_norm = 0.0
        #: ``C x + b - z`` for each block, as of the last measurement.
        self.residuals: list[Array] = []

    def dot(self, first: list[Array], second: list[Array]) -> float:
        """The inner product of scaled duals in which the map is nonexpansive."""
        each = zip(self.problem.blocks, self.mus, first, second, strict=True)
        return sum(mu * block.map.range.dot(a, b) for block, mu, a, b in each)

    def primal(self, u: list[Array], measured: bool = False) -> Array:
        """``x(u) = J_{tau g}(y - tau C' v)``. The next call may overwrite it."""
        problem = self.problem
        self._trace = []
        pull = None
        for block, mu, part in zip(problem.blocks, self.mus, u, strict=True):
            back = block.map.adjoint(part)
            # A view of `u` would later show faults that are not the operator's.
            is_view = isinstance(back, np.ndarray) and np.may_share_memory(back, part)
            self._trace.append((back[:0] if is_view else back, block, False))
            if pull is None and isinstance(back, np.ndarray):
                pull = np.multiply(back, mu * problem.tau, out=self._x)
            elif pull is None:
                pull = back * (mu * problem.tau)
            else:
                pull += back * (mu * problem.tau)
        if measured:
            self._pull_norm = problem.space.norm(pull)
        x = subtract(problem.y, pull, self._x)
        if problem.g is not None:
            x = problem.g.prox(x, problem.tau).astype(problem.y.dtype, copy=False)
            self._trace.append((x, None, True))
        return x

    def __call__(self, u: list[Array], last: bool = False) -> None:
        """Replace `u` by its image, in place. Only after a `last` step can `measure` follow."""
        x = self.primal(u)
        self._points = []
        for index, block in enumerate(self.problem.blocks):
            c = block.map.forward(x)
            u[index] += c
            if block.offset is not None:
                u[index] += block.offset
            z = block.function.prox(u[index], 1 / self.mus[index]).astype(c.dtype, copy=False)
            self._trace += [(c, block, False), (z, block, True)]
            if last:
                self._points.append(z.copy())
            u[index] -= z

    def blame(self) -> None:
        """Name what first gave a NaN or inf in the last step; return if nothing did."""
        for output, block, is_prox in self._trace:
            space = self.problem.space
            if space.finite(output):
                continue
            if block is not None and not is_prox:
                raise block.map.not_finite()
            name = "g" if block is None else block.map.name.replace("C", "f")
            raise ValueError(
                f"the prox of the function {name} returned values that are not finite (NaN or inf)"
            )

    def measure(self, u: list[Array]) -> Progress:
        """The error at ``x(u)``, where `u` is the output of the last step."""
        problem, space = self.problem, self.problem.space
        x = self.primal(u, measured=True).copy()
        displacement = space.norm(problem.y - x)
        tau = problem.largest_tau
        certifiable = problem.g is None or (problem.g.exact and problem.g.convex)
        certifiable &= all(block.map.check_adjoint for block in problem.blocks)
        proved = certifiable and all(b.function.exact and b.function.finite for b in problem.blocks)
        g_size = math.sqrt(space.sum(problem.g.magnitude**2)) if problem.g else 0.0
        x_size = problem.y_norm + displacement + g_size

        self.residuals = []
        gap = gap_rounding = x_rounding = residual = scaled_residual = dual_reach = 0.0
        for block, mu, part, z in zip(problem.blocks, self.mus, u, self._points, strict=True):
            linear, over = block.map, block.map.range
            c = block.argument(x)
            self._trace.append((c, block, False))
            self.residuals.append(c - z)
            squares = [inner(a, a) for a in (self.residuals[-1], part, c)]
            squares[2] += block.function.magnitude**2
            sums = block.function.gap(c, z, mu * part) if proved else (0.0, 0.0)
            r2, u2, c2, block_gap, gap_size = over.sum(np.array([*squares, *sums])).tolist()
            unit = _ROUNDING * linear.precision
            c_size = linear.norm * x_size + math.sqrt(c2)
            v_norm = mu * math.sqrt(u2)
            gap += block_gap
            gap_rounding += unit * (gap_size + v_norm * c_size)
            x_rounding += unit * tau * linear.norm * (v_norm + mu * c_size)
            residual += r2
            scaled_residual += r2 / (linear.norm or 1.0) ** 2
            dual_reach += (tau * linear.norm * v_norm) ** 2
        x_rounding += _ROUNDING * epsilon(x.dtype) * x_size
        residual, scaled_residual = math.sqrt(residual), math.sqrt(scaled_residual)
        if not math.isfinite(residual + displacement + dual_reach):
            self.blame()
            return Progress(x, math.inf, False, 0.0, math.inf, math.inf, verdict="diverged")

        conditioning = shrinkage(math.sqrt(dual_reach), self._pull_norm, epsilon(x.dtype))
        error, floor = conditioning * scaled_residual, conditioning * x_rounding
        if proved := proved and math.isfinite(gap):
            error = math.sqrt(tau * (max(gap, 0.0) + gap_rounding)) + x_rounding
            floor = math.sqrt(tau * gap_rounding) + x_rounding
        stretch = self._inverse_gain(dual_reach) if certifiable else None
        if stretch is not None:
            by_residual = stretch * (scaled_residual + x_rounding) + x_rounding
            least = (stretch + 1) * x_rounding
            error, floor = (
                (min(error, by_residual), min(floor, least)) if proved else (by_residual, least)
            )
            proved = True
        settled = scaled_residual <= x_rounding / _ROUNDING
        return Progress(x, error, proved, floor, residual, displacement, settled)

    def _inverse_gain(self, dual_reach: float) -> float | None:
        """``norm(C) / sqrt(c)`` if ``C C' >= c I`` turns the residual into a bound."""
        problem, (block, *others) = self.problem, self.problem.blocks
        linear = block.map
        if others or problem.g or not (problem.uniform_tau and block.function.exact):
            return None
        # The dual at hand would contradict the bound if the operator had since been changed.
        if (
            not linear.smallest
            or 2 * self._pull_norm < math.sqrt(dual_reach) * linear.smallest / linear.norm
        ):
            return None
        return linear.norm / linear.smallest
