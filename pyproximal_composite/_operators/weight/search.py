"""Finding the weight with the least score, along its logarithm."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._reading.warning import warn_user
from ..._solving.result import ConvergenceWarning
from .tuning import FITTED

_MOST_STEPS = 16
_MOST_REFINEMENTS = 3
#: The search is at an end once the fit has all but this part of its freedom, or changes by less.
_SATURATED = 3e-3


class Fit(NamedTuple):
    """How well one weight fits the data."""

    #: The sum of the squared residuals, or twice the value of another loss.
    squares: float
    #: The degrees of freedom, which are the trace of the fit's Jacobian.
    freedom: float
    #: The variance of the noise, in the units of `squares`. It is infinite if the fit hides it.
    variance: float
    converged: bool = True

    @property
    def score(self) -> float:
        """Mallows' estimate of the squared error on new data, plus a margin for its scatter."""
        margin = FITTED.caution * math.sqrt(max(self.freedom, 0))
        return self.squares + self.variance * (2 * self.freedom + margin)

    def is_worse_than(self, other: "Fit") -> bool:
        """Say whether its score is higher than chance would make it."""
        scatter = other.variance * math.sqrt(1 + abs(self.freedom - other.freedom))
        return self.score > other.score + scatter


class Search:
    """`trial` fits `count` data with one weight, which messages call by this `name`.

    A smaller weight must lower the score by `least_fall` variances for each factor of e. Squares
    below `noiseless` show no noise. The logarithms beside the best may be `widest_gap` from it.

    Attributes
    ----------
    fits : dict
        The trials so far, by the logarithms of their weights.
    is_in_doubt : bool
        Whether `conclude` has warned.
    """

    def __init__(
        self,
        trial: Callable[[float], Fit],
        count: int,
        name: str,
        show: bool,
        least_fall: float = 0.0,
        noiseless: float = 0.0,
        widest_gap: float = math.inf,
    ) -> None:
        self._trial = trial
        self._count = count
        self._name = name
        self._show = show
        self._least_fall = least_fall
        self._noiseless = noiseless
        self._widest_gap = widest_gap
        self.fits: dict[float, Fit] = {}
        self.is_in_doubt = False

    def fit(self, at: float) -> Fit:
        if at not in self.fits:
            fit = self.fits[at] = self._trial(math.exp(at))
            if self._show:
                print(
                    f"trial {len(self.fits):2}: {self._name} {math.exp(at):.3e}, score "
                    f"{fit.score:.6e}, {fit.freedom:.1f} degrees of freedom"
                    + ("" if fit.converged else ", not converged"),
                    flush=True,
                )
        return self.fits[at]

    @property
    def _variance(self) -> float:
        variance = min(self.fits.values(), key=lambda fit: fit.score).variance
        return variance if variance < math.inf else 0.0

    def _score(self, at: float) -> float:
        return self.fits[at].score - self._least_fall * self._variance * at

    @property
    def best(self) -> float:
        return min(sorted(self.fits, reverse=True), key=self._score)

    def _is_closed(self, direction: int) -> bool:
        """Say whether a trial on this side of the best is worse than chance would make it."""
        best = self.best

        def is_worse(at: float) -> bool:
            apart = abs(self.fits[at].freedom - self.fits[best].freedom)
            return self._score(at) > self._score(best) + self._variance * math.sqrt(1 + apart)

        return any(is_worse(at) for at in self.fits if direction * (at - best) > 0)

    def _walk(self, at: float, direction: int) -> None:
        """Go on from the trial `at` until the score is clearly worse, or the fit stops changing."""
        step = FITTED.shortest_step
        for count in range(_MOST_STEPS):
            last = self.fits[at]
            at += direction * step
            fit = self.fit(at)
            if direction < 0:
                is_full = fit.freedom > (1 - _SATURATED) * self._count
                ends = is_full or fit.score < self._noiseless or not fit.converged
            else:
                is_still = 0 < fit.squares < (1 + _SATURATED) * last.squares
                ends = is_still and count > 0 and fit.score < math.inf
            if ends or self._is_closed(direction):
                break
            pace = abs(math.log(max(fit.freedom, 1) / max(last.freedom, 1))) / step
            step = FITTED.freedom_step / (pace or 1e-9)
            step = min(max(step, FITTED.shortest_step), FITTED.longest_step)

    def bracket(self, start: float) -> None:
        """Try weights on both sides of the best."""
        self.fit(start)
        for direction, end in ((1, max), (-1, min)):
            if not self._is_closed(direction):
                self._walk(end(self.fits), direction)

    def _around_best(self) -> list[float]:
        places = sorted(self.fits)
        k = places.index(self.best)
        return places[max(k - 1, 0) : k + 2]

    def _could_hide_a_dip(self, at: float) -> bool:
        """Say whether the fit changes so much from the best trial that like scores tell little."""
        best = self.best
        apart = abs(self.fits[at].freedom - self.fits[best].freedom)
        return abs(at - best) > self._widest_gap and apart > FITTED.few_degrees

    def _refine(self) -> None:
        """Halve the long intervals beside the best trial."""
        for _ in range(_MOST_REFINEMENTS):
            best = self.best
            error = self._variance * max(self.fits[best].freedom, 1)
            limit = self._score(best) + FITTED.near_error * error
            around = self._around_best()
            steep = [at for at in around if self._score(at) > limit or self._could_hide_a_dip(at)]
            widest = max(steep, key=lambda at: abs(at - best), default=best)
            if abs(widest - best) <= FITTED.near:
                break
            self.fit((widest + best) / 2)

    def _centre_of_least(self) -> float:
        places = np.array(sorted(at for at, fit in self.fits.items() if fit.score < math.inf))
        fits = [self.fits[at] for at in places]
        # The score is lopsided, but the logarithms of its parts are nearly straight.
        logs = np.log(np.maximum([fit[:3] for fit in fits], (1e-300, 1, 1e-300)))
        dense = np.linspace(places[:-1], places[1:], 40, endpoint=False)
        parts = np.exp(PchipInterpolator(places, logs)(dense.ravel()))
        scores = np.reshape([Fit(*own).score for own in parts], dense.shape)
        # Their errors could add up to a false dip. A convex score stays below the chord of its
        # interval, and above those of the two beside it.
        known = np.array([fit.score for fit in fits])
        slopes = np.diff(known) / np.diff(places)
        since, until = dense - places[:-1], dense - places[1:]
        scores[:, 1:] = np.maximum(scores[:, 1:], known[1:-1] + slopes[:-1] * since[:, 1:])
        scores[:, :-1] = np.maximum(scores[:, :-1], known[1:-1] + slopes[1:] * until[:, :-1])
        scores = np.minimum(scores, known[:-1] + slopes * since)
        scores -= self._least_fall * self._variance * dense
        # Where the score is flat and rough, its middle is a better guess than its lowest point.
        odds = np.exp((scores.min() - scores) / (FITTED.temperature * self._variance))
        return float(np.average(dense, weights=odds * np.diff(places)))

    def _doubt(self, has_lower: bool, has_upper: bool) -> str | None:
        best = self.best
        around = self._around_best()
        if not all(self.fits[at].converged for at in around):
            return "its neighbours, since a trial did not converge. The data may hold no noise"
        if not has_upper:
            return "the largest at the end of the search, so the data seem to hold only noise"
        # Noise would level the score off before the fit has taken up all the data.
        least = self.fits[best].score
        is_steep = self.fits[around[-1]].score > least * math.exp((around[-1] - best) / 2)
        is_exact = least < self._noiseless or (is_steep and self.fits[around[0]].score == math.inf)
        if is_exact or not (has_lower and self._variance):
            return "the smallest at the end of the search, so the data seem to hold no noise"
        return None

    def conclude(self, factor: float = 1.0) -> float:
        """Return the best weight times `factor`. In doubt, return the best trial and warn why."""
        closed = self._is_closed(-1), self._is_closed(1)
        if all(closed):
            self._refine()
        doubt = self._doubt(*closed)
        self.is_in_doubt = doubt is not None
        if doubt:
            warn_user(f"the best {self._name} cannot be told from {doubt}", ConvergenceWarning)
        return math.exp(self.best) if doubt else factor * math.exp(self._centre_of_least())
