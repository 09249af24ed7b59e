"""The fit of the prox for one weight after another, and its degrees of freedom."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, Values, VectorMap, inner
from ..._backends.layout import Layout
from ..._model.model import Model
from ..._model.problem import Problem
from ..._solving.methods.newton import Newton
from ..._solving.options import AUTO_RTOL, Options
from ..._solving.solver import Setup, Solver
from ..derivative import Derivative
from ..embedding import Embedding, embedded
from . import noise

#: The data are shifted by this part of the noise, to see how closely the fit follows them.
_SHIFT = 0.05
#: The probes hold about this many entries in all.
_PROBED_ENTRIES = 4000
_MOST_PROBES = 3
#: With a factor, there are this many times as many.
_CHEAP = 8


class Fit(NamedTuple):
    #: The sum of the squared residuals, and the trace of the Jacobian.
    squares: float
    freedom: float


class Trials:
    """`step` is 1, or infinite where an entry is missing. It has a solver of its own.

    Attributes
    ----------
    count : int
        The number of entries that are fitted.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        step: Values,
        embedding: Embedding | None,
        options: Options,
    ) -> None:
        self._model = model
        self._layout = layout
        self._step = step
        self._embedding = embedding
        self._solver = Solver()
        self._options = Options(
            AUTO_RTOL, method=options.method, check_adjoint=options.check_adjoint
        )
        y = layout.flat
        self._fitted = np.broadcast_to(np.isfinite(step), y.shape)
        self._setup, self.problem, inner_layout = self._posed(y, 1.0)
        if isinstance(self._setup.method, Newton):
            # Its last digits take only a few steps, and show the active set.
            self._options = replace(self._options, rtol=None)
        if embedding:
            passed = embedding.outward(np.zeros(inner_layout.flat.size), np.ones(y.size))
            self._fitted = self._fitted & (passed == 0)
        self.count = int(self._fitted.sum())
        for block in self.problem.blocks:
            block.find_range()

    def _posed(self, y: Array, tau: float) -> tuple[Setup, Problem, Layout]:
        given = self._layout.holding(y, self._layout.dtype)
        layout, step = embedded(self._embedding, given, tau * self._step)
        return *self._solver.prepare(self._model, layout, step, self._options), layout

    def penalty(self) -> float:
        """Return the value of the finite terms at the data, above that at their mean."""
        problem = self.problem
        size = self._model.size
        flat = np.zeros_like(problem.y)
        flat[:size] = problem.y[:size].mean()
        values = [
            block.function.value(block.argument(problem.y))
            - block.function.value(block.argument(flat))
            for block in problem.blocks
            if block.function.finite
        ]
        return abs(sum(values))

    def spread(self) -> float:
        """Return the standard deviation of the data, or 0 if it is all rounding."""
        data = self._layout.flat[self._fitted]
        return 0.0 if (data == data[:1]).all() else float(np.std(data))

    def noise_of_picture(self) -> float | None:
        shapes = self._layout.shape, *self._model.dims, *self._model.inner_dims
        y = self._layout.flat
        shape = next((dims for dims in shapes if len(dims) > 1 and math.prod(dims) == y.size), None)
        # The neighbours of a series in a cube may have nothing to do with it.
        tools = self._setup.tools
        is_series = isinstance(self._setup.method, Newton) or (
            tools.local and not tools.on_several_axes
        )
        if shape is None or is_series:
            return None
        return noise.of_patches(np.where(self._fitted, y, np.nan).reshape(shape))

    def rough_noise(self) -> float:
        missing = self.problem.missing
        known = np.ones(self.problem.y.size, bool) if missing is None else ~missing
        return noise.of_rows(self.problem, known) or self.spread()

    def _trace(self, product: VectorMap, count: int) -> float:
        """Estimate the trace of a map from so many probes, the same for every weight."""
        fitted = self._fitted
        probes = (noise.white_noise(self._layout.flat, seed) * fitted for seed in range(count))
        return sum(inner(probe[fitted], product(probe)[fitted]) for probe in probes) / count

    def __call__(self, tau: float, level: float) -> Fit:
        y = self._layout.flat
        fitted = self._fitted
        opened = self._model, self._layout, tau * self._step
        derivative = Derivative(self._solver, opened, self._embedding, self._options)
        derivative.check()
        x = derivative.x
        residual = (x - y)[fitted]
        if derivative.is_cheap:
            count = min(max(_CHEAP * _PROBED_ENTRIES // self.count, 1), _CHEAP * _MOST_PROBES)
            return Fit(inner(residual, residual), self._trace(derivative.forward, count))
        shift = _SHIFT * level

        def quotient(probe: Array) -> Array:
            shifted = self._solver.solve(*self._posed(y + shift * probe, tau)).x
            return np.asarray((np.ravel(shifted) - x) / shift)

        count = min(max(_PROBED_ENTRIES // self.count, 1), _MOST_PROBES)
        return Fit(inner(residual, residual), self._trace(quotient, count))
