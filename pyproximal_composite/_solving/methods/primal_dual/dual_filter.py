"""A metric for the dual of a least-squares fit, where ``A A'`` is near a convolution.

The best dual step would solve with ``A A'``. A filter does that roughly, by two FFTs. A convolution
on any grid is nearly one along the flat vector, so the layout of the data need not be known.

The filter only multiplies a residual that is zero at the solution. So a poor one costs time, and
does not change the answer.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from ...._backends.arrays import Array, Values
from ...._model.linear.map import LinearMap
from ...._model.linear.probing import Probes, estimate_spectrum
from . import tuning

#: The rounding errors of a row with a smaller share of the largest weight would spread to others.
_LIGHTEST = 1e-6


class DualFilter:
    """Row factors ``D`` and a circulant ``S``, such that ``D A A' D`` is at most ``norm^2 S``.

    `shares` are the weights of the rows, over the largest. The arrays are in single precision, so
    that a product with them keeps its dtype.

    Attributes
    ----------
    load : float
        The mean of ``S`` over that of ``D^2``. The plain step has 1. Unless it is below
        ``most_load``, ``S`` is no bound and must not be used.
    """

    def __init__(self, linear: LinearMap, shares: Values) -> None:
        self._key = linear.revision, shares
        self._size = linear.node.shape[0]
        self._is_real = linear.range_dtype.kind != "c"
        self._length = fft.next_fast_len(self._size, self._is_real)
        self._light = np.flatnonzero(np.less(shares, _LIGHTEST))
        roots = np.sqrt(np.maximum(shares, _LIGHTEST), dtype=np.float32)
        self._shares = roots**2 if np.ndim(shares) else None
        products = linear.prepared()
        probes = Probes(np)  # type: ignore[arg-type]
        self._rows = self._row_factors(products, probes, roots)
        self._symbol = self._spectrum(products, probes)
        self.load = math.inf
        load = float(self._symbol.mean() / np.mean(self._rows**2))
        if self._symbol.mean() < tuning.FITTED.most_load:
            start = probes.draw(self._size, linear.range_dtype, linear.range)
            factor = self._excess(products, start, enough=tuning.FITTED.most_load / load)
            self._symbol *= factor
            self.load = factor * load

    @classmethod
    def of(cls, linear: LinearMap, shares: Values) -> "DualFilter":
        """Return the filter of an earlier call, unless the operator or the weights have changed."""
        known = _KNOWN.get(linear)
        if not (known and all(map(np.array_equal, known._key, (linear.revision, shares)))):
            known = _KNOWN[linear] = cls(linear, shares)
        return known

    def _forward(self, v: Array) -> Array:
        return np.asarray((fft.rfft if self._is_real else fft.fft)(v, self._length))

    def _backward(self, spectrum: Array) -> Array:
        return np.asarray((fft.irfft if self._is_real else fft.ifft)(spectrum, self._length))

    def _convolved(self, v: Array, gains: Array) -> Array:
        spectrum = self._forward(v)
        spectrum *= gains
        return self._backward(spectrum)[: self._size]

    def _row_factors(self, products: LinearMap, probes: Probes, roots: Array) -> Array:
        """Return ``D``. Weights hide a convolution, so it shortens the rows that they make long."""
        fitted = tuning.FITTED
        squares = np.zeros(self._size)
        for _ in range(fitted.row_probes):
            x = probes.draw(products.node.shape[1], products.dtype, products.domain)
            squares += abs(roots * products.forward(x) / products.norm) ** 2
        squares = self._backward(_significant(self._forward(squares))).real[: self._size]
        squares = np.maximum(squares / (squares.max() or 1.0), fitted.shortest_row**2)
        # Rows of equal length would lengthen the noise of the short ones, so it goes half way.
        factors = roots * (squares.min() / squares) ** 0.25
        factors[self._light] = 0
        return np.asarray(factors, np.float32)

    def _spectrum(self, products: LinearMap, probes: Probes) -> Array:
        """Return the shape of ``S``: the norms of the rows of ``D A A' D`` in the Fourier basis."""
        fitted = tuning.FITTED
        power = np.zeros(1)
        for _ in range(fitted.spectrum_probes):
            # A probe with a flat spectrum adds no noise of its own.
            drawn = self._forward(probes.draw(self._size, products.range_dtype, products.range))
            probe = self._backward(drawn / abs(drawn))[: self._size]
            image = products.forward(products.adjoint(self._rows * probe) / products.norm)
            power = power + abs(self._forward(self._rows * image / products.norm)) ** 2
        power = power / (power.max() or 1.0) + fitted.spectrum_floor**2
        # The noise of the logarithm is the same at all frequencies. Smoothing cuts off the peaks,
        # so they are put back.
        smooth = np.exp(self._forward(_significant(self._backward(np.log(power)))).real)
        symbol = np.sqrt(np.maximum(smooth * np.mean(power / smooth), power / fitted.peak_excess))
        return np.asarray(symbol / symbol.max(), np.float32)

    def _solve(self, v: Array) -> Array:
        return self._rows * self._convolved(self._rows * v, 1 / self._symbol)

    def _excess(self, products: LinearMap, start: Array, enough: float = math.inf) -> float:
        """Return the factor that makes ``S`` a bound, or one above `enough` that is too low."""

        def product(x: Array) -> Array:
            return (
                products.adjoint(self._solve(products.forward(x) / products.norm)) / products.norm
            )

        space = products.domain
        x = products.adjoint(self._solve(start)).copy()
        if not 0 < space.norm(x) < math.inf:
            return math.nan
        return estimate_spectrum(product, x, space, products.precision, True, enough).largest

    def back_off(self, products: LinearMap, residual: Array) -> None:
        """Raise ``S`` if a growing `residual` shows it to be too low."""
        if (factor := self._excess(products, residual)) > 1:
            self._symbol *= factor
            self.load *= factor

    def step(self, residual: Array, slope: float) -> Array:
        """Return the change of the scaled dual, if the prox has this `slope` at the heaviest row.

        With the weights ``W``, the dual's metric is then at least ``inv(W) + A A' / (mu norm^2)``.
        """
        scaled = self._rows * residual
        if self._shares is not None:
            # The prox has shrunk the residuals of the light rows.
            scaled *= 1 - slope + slope / self._shares
        change = self._convolved(scaled, 1 / (slope + (1 - slope) * self._symbol))
        change *= self._rows
        change[self._light] = residual[self._light]
        return change

    def weighted(self, change: Array) -> Array:
        """Return ``inv(D) S inv(D) change``. Its product with `change` is a squared length."""
        inverse = np.divide(1, self._rows, out=np.zeros_like(self._rows), where=self._rows > 0)
        return inverse * self._convolved(inverse * change, self._symbol)


_KNOWN: WeakKeyDictionary[LinearMap, DualFilter] = WeakKeyDictionary()


def _significant(coefficients: Array) -> Array:
    """Return the coefficients that stand out from the noise, which most of them are."""
    sizes = abs(coefficients)
    kept = sizes > tuning.FITTED.significance * np.median(sizes)
    kept[0] = True
    return np.where(kept, coefficients, 0)
