"""The spectral metric of a minimisation, in the basis that diagonalises its sums of squares.

Those squares join the primal step. Their gradient is kept as coefficients, so that an iteration
takes one pair of transforms, and no product with their operators.
"""

import math
from functools import reduce

import numpy as np

from ...._backends.arrays import Array, DType, Values, complex_dtype, epsilon, inner
from ...._model.problem import Problem
from ...evidence.progress import ROUNDING
from ...spectra import FLAT, ZERO, Spectra, square_weight
from . import tuning
from .metrics import SpectralMetric
from .steps import Pace, Steps


class GramMetric(SpectralMetric):
    """`groups` lists the blocks that share each part of the dual step, with their factors.

    ``tau mu`` is that part times the factor. The planes of a kernel hold the axes in this `order`.
    """

    def __init__(
        self,
        problem: Problem,
        spectra: Spectra,
        squares: list[int],
        groups: list[dict[int, float]],
        order: list[int] | None = None,
    ) -> None:
        super().__init__(problem)
        self.squares = squares
        self._dims = spectra.basis.dims
        self._order = order or list(range(len(self._dims)))
        self._basis = spectra.basis.transposed(self._order)
        self._hessian: Values = np.zeros((1,) * len(self._dims))
        self._error = 0.0
        for k in squares:
            spectrum = spectra.blocks[k]
            assert spectrum is not None
            weight = problem.largest_tau * (square_weight(problem.blocks[k]) or 0.0)
            self._hessian = self._hessian + weight * self._ordered(spectrum.eigenvalues)
            self._error += weight * spectrum.error
        self.curvature = float(np.max(self._hessian))
        #: For each group: a bound on its ``C'C``, and the part that stands for a penalty's.
        self._symbols: list[Values] = []
        self._penalties: list[Values] = []
        for group in groups:
            bounds = {k: factor * self._bound(spectra, k) for k, factor in group.items()}
            self._symbols.append(sum(bounds.values()))
            finite = (k for k in group if problem.blocks[k].function.finite and spectra.blocks[k])
            self._penalties.append(sum(bounds[k] for k in finite))
        is_weak = self._hessian < tuning.FITTED.weakest_single * self.curvature
        is_weak = is_weak & (self._hessian > ZERO * self._error)
        self.needs_double = bool(np.any(is_weak & (sum(self._symbols) <= FLAT)))
        #: The factors of the blocks whose bound varies with the frequency.
        self._factors = {
            k: f for group in groups for k, f in group.items() if self._is_shaped(spectra, k)
        }
        if self._factors:
            self.gain = tuning.FITTED.gram_gain
            self.error_ratio = tuning.FITTED.gram_error_ratio
        self._pace: Pace | None = None
        self._last_duals: tuple[Array, dict[int, Array]] | None = None

    def _ordered(self, values: Values) -> Values:
        if not isinstance(values, np.ndarray):
            return values
        return np.ascontiguousarray(values.transpose(self._order))

    @staticmethod
    def _is_shaped(spectra: Spectra, k: int) -> bool:
        spectrum = spectra.blocks[k]
        return bool(spectrum and spectrum.is_bound and np.size(spectrum.eigenvalues) > 1)

    def _bound(self, spectra: Spectra, k: int) -> Values:
        spectrum = spectra.blocks[k]
        if spectrum and spectrum.is_bound:
            return self._ordered(spectrum.eigenvalues)
        return self._problem.blocks[k].map.norm ** 2

    def natural_scale(self, duals: list[Array]) -> float:
        # With a lighter metric, the error of the eigenvalues would move x.
        return math.sqrt(self._error * self.curvature)

    def first_scale(self, duals: list[Array]) -> float:
        problem = self._problem
        value = squares = 0.0
        for k, factor in self._factors.items():
            block = problem.blocks[k]
            argument = block.argument(problem.y)
            value += block.function.value(block.function.nearest(argument))
            squares += factor * inner(argument, argument)
        rounding = ROUNDING * epsilon(problem.y.dtype) * problem.y_norm
        if 0 < value < math.inf and squares > (ZERO * rounding) ** 2:
            scale = tuning.FITTED.gram_scale * problem.largest_tau * value / squares
        else:
            # This suits a quadratic with such eigenvalues best, or all but its extremes.
            seen = np.extract(self._hessian > ZERO * self._error, self._hessian)
            scale = math.sqrt(np.prod(np.quantile(seen, (0.1, 0.9))))
        return max(len(self.first_shares()) * scale, self.natural_scale(duals))

    def length_for(self, group: int, move: Array) -> float | None:
        symbol = self._symbols[group]
        if np.size(symbol) == 1:
            return None
        coefficients = self._coefficients(move)
        coefficients *= np.sqrt(symbol, dtype=self._real)
        return self._basis.norm(coefficients)

    def first_shares(self) -> tuple[float, ...]:
        count = len(self._symbols) + (self._problem.g is not None)
        return (1 / count,) * count

    def _coefficients(self, flat: Array) -> Array:
        return self._basis.forward(flat.reshape(self._dims).transpose(self._order))

    def duals_at(self, x: Array) -> dict[int, Array]:
        if self._last_duals is None or self._last_duals[0] is not x:
            self._last_duals = None
            blocks = self._problem.blocks
            own = x.astype(self._problem.y.dtype, copy=False)
            duals = {k: blocks[k].function.gradient(blocks[k].argument(own)) for k in self.squares}
            self._last_duals = x, duals
        return self._last_duals[1]

    def _true_gradient(self, x: Array) -> Array:
        """Return ``tau`` times the gradient of the squares, less the force on ``x``."""
        problem = self._problem
        backs = (problem.blocks[k].map.adjoint(v) for k, v in self.duals_at(x).items())
        gradient: Array = reduce(np.add, (problem.largest_tau * back for back in backs))
        return gradient if problem.force is None else gradient - problem.largest_tau * problem.force

    def begin(self, x: Array, dtype: DType) -> Array:
        gradient = self._true_gradient(x)
        coefficients = self._coefficients(gradient)
        # Rounding must not drive a direction that the squares do not see.
        moduli = abs(coefficients)
        noise = self._error / self.curvature * np.sqrt(np.mean(moduli**2))
        is_seen = (self._hessian > self._error) | (moduli > ZERO * noise)
        coefficients *= is_seen
        repeated = tuple(k for k, length in enumerate(np.shape(self._hessian)) if length == 1)
        self._hessian = self._hessian * is_seen.any(axis=repeated, keepdims=True)
        is_complex = coefficients.dtype.kind == "c"
        self._real = np.finfo(dtype).dtype
        self._gradient = coefficients.astype(
            complex_dtype(self._real) if is_complex else self._real
        )
        self._change = np.zeros_like(self._gradient)
        self._real_hessian = self._for_reals(self._hessian)
        self._pace = self._last_duals = None
        self.misreading = 0.0
        return gradient

    def _for_reals(self, factors: Values) -> Array:
        """Return factors for the coefficients seen as reals, which NumPy multiplies far sooner."""
        factors = np.asarray(factors, self._real)
        repeats = self._gradient.dtype.kind == "c" and factors.ndim and factors.shape[-1] > 1
        return factors.repeat(2, axis=-1) if repeats else factors

    def _with_steps(self, symbols: list[Values], pace: Pace) -> Values:
        pairs = zip(pace.shares, symbols, strict=False)
        return self._hessian + sum(pace.primal_metric_scale * share * own for share, own in pairs)

    def _inverse_of(self, pace: Pace) -> Array:
        """Return the inverse of the metric. It is 0 for a direction that all terms lose."""
        metric = self._with_steps(self._symbols, pace) + (pace.g_step if self._problem.g else 0.0)
        least = ZERO * self._error
        is_held = (metric > least) | (metric - self._hessian > FLAT * pace.primal_metric_scale)
        return np.asarray(is_held / np.maximum(metric, least))

    def solve_vector(self, gradient: Array, pace: Pace) -> Array:
        if self._pace is None or pace._replace(momentum=0) != self._pace:
            self._pace = pace._replace(momentum=0)
            self._inverse = self._for_reals(self._inverse_of(pace))
        change = np.ascontiguousarray(self._basis.forward(gradient))
        change += self._gradient
        reals = change.view(self._real)
        reals *= self._inverse
        np.multiply(reals, self._real_hessian, out=self._change.view(self._real))
        return self._basis.inverse(change)

    def relax(self, relaxation: float) -> None:
        self._relaxation = relaxation
        change = self._change.view(self._real)
        change *= relaxation
        self._gradient -= self._change

    def solve(self, planes: Array, pace: Pace) -> Array:
        if self._basis.is_real:
            return self.solve_vector(planes, pace).reshape(planes.shape)
        parts = planes.reshape(-1, 2, planes[0].size)
        values = np.empty_like(parts[:, 0], complex_dtype(planes.dtype))
        values.real = parts[:, 0]
        values.imag = parts[:, 1]
        values = self.solve_vector(values, pace).reshape(values.shape)
        return np.stack([values.real, values.imag], axis=1).reshape(planes.shape)

    def hidden_error(self, x: Array, steps: Steps, done: int) -> float:
        """Return the error that the moves of `done` iterations cannot show.

        Each direction converges at a rate that the eigenvalues give. Those below a gap in the rates
        move too little to be seen beside the rest. And the true products may differ from what the
        eigenvalues give, by rounding or because the operator only seemed to be diagonal.
        """
        assert self._pace is not None
        fitted = tuning.FITTED
        inverse = self._inverse_of(self._pace)
        rates = self._with_steps(self._penalties, self._pace) * inverse
        is_slow = (rates > 0) & (rates < _first_gap(rates))
        # A force keeps moving x until the squares stop it, or the run ends.
        gains = 1 / np.maximum(self._hessian * inverse, 1 / done)
        gains = np.where(is_slow, 1 / np.maximum(rates, fitted.slowest_rate), gains)
        misread = self._coefficients(self._true_gradient(x))
        step = steps.spectral_move() if self._problem.g or is_slow.any() else None
        misread -= self._gradient + (1 - 1 / self._relaxation) * self._change
        if step and self._problem.g:
            misread -= self._hessian * self._coefficients(x - step.end)
        misread *= gains * inverse
        self.misreading = self._basis.norm(misread)
        if step is None or not is_slow.any():
            return self.misreading
        return self.misreading + self._basis.norm(is_slow * gains * self._coefficients(step.move))


def _first_gap(rates: Array) -> float:
    """Return the highest rate below 1 that has no other rate near above it, or 0."""
    levels = np.unique(np.frexp(rates[rates > 0])[1])[::-1]
    tops = np.exp2(np.append(0, levels))
    gaps = np.flatnonzero(tops[:-1] > tuning.FITTED.rate_gap * tops[1:])
    return float(tops[gaps[0] + 1]) if gaps.size else 0.0
