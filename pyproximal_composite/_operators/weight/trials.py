"""The fit of the prox for one weight after another, and its degrees of freedom."""

import math
from dataclasses import replace

import numpy as np

from ..._backends.arrays import Array, Values, VectorMap, inner
from ..._backends.layout import Layout
from ..._model.arrangement import summands_of
from ..._model.model import Model
from ..._model.problem import Problem
from ..._reading.warning import warn_user
from ..._solving.methods.newton import Newton
from ..._solving.options import AUTO_RTOL, Options
from ..._solving.result import ConvergenceWarning
from ..._solving.solver import Setup, Solver
from ..derivative import Derivative
from ..embedding import Embedding, embedded
from . import noise
from .losses import holds_data
from .probes import flat_regions, originals, quantum, white_noise
from .search import Fit, Search
from .tuning import FITTED

_MOST_PROBES = 3
#: With a factor, there are this many times as many.
_CHEAP = 8
#: Residuals show the noise only if the fit leaves them this part of the freedom.
_LEAST_LEFT = 0.3
#: Noise below this part of the spread of the data is taken to be rounding.
_NOISELESS = 1e-6
_HOLDS_MISFIT = (
    "choose_tau is for denoising y, and scales any misfit in the function along with the rest. To "
    "weigh a prior against a misfit, use prior.choose_weight(misfit)"
)


def _refusal(cause: str) -> ValueError:
    return ValueError(f"no tau can be chosen: {cause}")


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
        shapes = layout.shape, *model.dims, *model.inner_dims
        self._shape = next((s for s in shapes if len(s) > 1 and math.prod(s) == y.size), y.shape)
        self._originals = originals(np.where(self._fitted, y, 0))
        flat = flat_regions(np.where(self._fitted, y, np.nan).reshape(self._shape))
        self._fitted = self._fitted & ~flat.ravel()
        self.count = int(self._fitted.sum())
        self._quantum = quantum(y[self._fitted])
        self._variance = 0.0
        self._show = options.show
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
        # The neighbours of a series in a cube may have nothing to do with it.
        tools = self._setup.tools
        is_series = isinstance(self._setup.method, Newton) or (
            tools.local and not tools.on_several_axes
        )
        if is_series:
            return None
        own = self._fitted & (self._originals == np.arange(self._originals.size))
        return noise.of_patches(np.where(own, self._layout.flat, np.nan).reshape(self._shape))

    def rough_noise(self) -> float:
        missing = self.problem.missing
        known = np.ones(self.problem.y.size, bool) if missing is None else ~missing
        if self._embedding is None:
            known[: self._fitted.size] &= self._fitted
        return noise.of_rows(self.problem, known) or self._quantum / 2 or self.spread()

    def _trace(self, product: VectorMap, entries: int, most: int, share: float = 1.0) -> float:
        """Estimate the trace of a map from probes of this `share` of the data."""
        total = size = 0.0
        for seed in range(min(max(int(entries / (share * self.count)), 1), most)):
            probe = white_noise(self._layout.flat, seed)
            if share < 1:
                probe *= np.random.default_rng([seed, 1]).random(probe.size) < share
            probe = probe[self._originals] * self._fitted
            total += inner(probe[self._fitted], product(probe)[self._fitted])
            size += inner(probe, probe)
        return self.count * total / (size or 1.0)

    def _trial(self, tau: float) -> Fit:
        y = self._layout.flat
        opened = self._model, self._layout, tau * self._step
        derivative = Derivative(
            self._solver, opened, self._embedding, self._options, as_a_whole=True
        )
        derivative.check()
        x = derivative.x
        residual = (x - y)[self._fitted]
        # Rounded data tie with their neighbours, and noise moves them by whole steps.
        shift = max(FITTED.shift * math.sqrt(self._variance), self._quantum)

        def quotient(probe: Array) -> Array:
            shifted = self._solver.solve(*self._posed(y + shift * probe, tau)).x
            return np.asarray((np.ravel(shifted) - x) / shift)

        if derivative.is_cheap:
            entries, most = _CHEAP * FITTED.probed_entries, _CHEAP * _MOST_PROBES
        else:
            entries, most = FITTED.probed_entries, _MOST_PROBES
        product = derivative.forward if derivative.is_cheap and shift > self._quantum else quotient
        share = min(FITTED.added_variance * self._variance / shift**2, 1.0)
        return Fit(
            inner(residual, residual), self._trace(product, entries, most, share), self._variance
        )

    def _take_variance_from_best(self, search: Search) -> None:
        """Replace a rough noise level by that of the residuals, if the fit has left enough."""
        squares, freedom, *_ = search.fits[search.best]
        if squares and freedom < (1 - _LEAST_LEFT) * self.count:
            self._variance = squares / (self.count - freedom)
        search.fits = {at: fit._replace(variance=self._variance) for at, fit in search.fits.items()}

    def choose(self, level: float | None) -> float:
        """Return the best `tau`, for noise of this `level` if that is known."""
        if all(f.indicator for f in self.problem.form.functions):
            raise _refusal("the function has only constraints, so tau has no effect")
        if any(map(holds_data, summands_of(self._model, self.problem.form.spec.xp))):
            warn_user(_HOLDS_MISFIT, ConvergenceWarning)
        if not self.spread():
            raise _refusal("y is constant, so it shows neither signal nor noise")
        level = level or self.noise_of_picture()
        if level is not None and level < _NOISELESS * self.spread():
            raise _refusal("y shows no noise")
        self._variance = (level or self.rough_noise()) ** 2
        search = Search(self._trial, self.count, "tau", self._show)
        # The first weight makes the penalty about as large as the noise.
        penalty = self.penalty()
        noisy = 1.3 * self.count * self._variance
        search.bracket(math.log(noisy / penalty) if 0 < penalty < math.inf else 0.0)
        for _ in range(0 if level else 2):
            self._take_variance_from_best(search)
            search.bracket(search.best)
        if not any(fit.squares for fit in search.fits.values()):
            raise _refusal("the prox leaves y as it is, whatever tau")
        return search.conclude()
