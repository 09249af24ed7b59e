"""Finding the weight with the least estimated error, along its logarithm."""

import math
import warnings

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._solving.result import ConvergenceWarning
from .trials import Fit, Trials

#: The first step of the logarithm. Each further one should change that of the freedom by so much.
_STEP = 0.35
_FREEDOM_STEP = 0.8
_LONGEST_STEP = 3.0
_MOST_STEPS = 16
#: An estimate counts as higher only beyond this many variances, times the root of its freedom.
_SCATTER = 1.0
#: The neighbours of the best trial come this near to it, or to its error.
_NEAR = 0.15
_NEAR_ERROR = 0.25
_MOST_REFINEMENTS = 3
#: Each interval is sampled so often. A point counts less by a factor of e for each `_TEMPERATURE`
#: variances that it is worse than the best.
_DENSE = 40
_TEMPERATURE = 7.0
#: The search is at an end once the fit has this part of its freedom, or has stopped changing.
_ALMOST_ALL = 0.995
_SATURATED = 1e-3
#: Residuals show the noise only if the fit leaves them this part of the freedom.
_LEAST_LEFT = 0.3
#: The estimate scatters like the root of the freedom, and a weight that is too small loses more
#: than one that is too large. So the estimate is raised by this many times that root.
_CAUTION = 6.0
_NOISE_ROUNDS = 2
#: Noise below this part of the spread of the data is taken to be rounding.
_NOISELESS = 1e-6


class _Search:
    def __init__(self, trials: Trials, level: float) -> None:
        self._trials = trials
        self._variance = level**2
        self.fits: dict[float, Fit] = {}

    def risk(self, at: float) -> float:
        """Return the estimated squared error for ``tau = exp(at)``, up to a constant."""
        if at not in self.fits:
            self.fits[at] = self._trials(math.exp(at), math.sqrt(self._variance))
        return self._risk_of(self.fits[at])

    def _risk_of(self, fit: Fit) -> float:
        squares, freedom = fit
        return squares + self._variance * (2 * freedom + _CAUTION * math.sqrt(max(freedom, 0)))

    def take_variance_from_best(self) -> None:
        """Replace a rough noise level by that of the residuals, if the fit has left enough."""
        squares, freedom = self.fits[self.best]
        if squares and freedom < (1 - _LEAST_LEFT) * self._trials.count:
            self._variance = squares / (self._trials.count - freedom)

    @property
    def best(self) -> float:
        return min(sorted(self.fits, reverse=True), key=self.risk)

    def _is_clearly_worse(self, at: float) -> bool:
        best = self.fits[self.best]
        apart = abs(self.fits[at].freedom - best.freedom)
        return self.risk(at) > self.risk(self.best) + _SCATTER * self._variance * math.sqrt(
            1 + apart
        )

    def walk(self, start: float, direction: int) -> None:
        """Go on from `start` until the estimate is clearly worse, or the fit stops changing."""
        at = start
        step = _STEP
        for _ in range(_MOST_STEPS):
            last = self.fits[at]
            at += direction * step
            self.risk(at)
            if self._is_clearly_worse(at):
                break
            squares, freedom = self.fits[at]
            if direction < 0 and freedom > _ALMOST_ALL * self._trials.count:
                break
            if direction > 0 and 0 < squares < (1 + _SATURATED) * last.squares and step > _STEP:
                break
            pace = abs(math.log(max(freedom, 1) / max(last.freedom, 1))) / step
            step = min(max(_FREEDOM_STEP / (pace or 1e-9), _STEP), _LONGEST_STEP)

    def bracket(self, start: float) -> list[int]:
        """Try weights on both sides of the best. Return the directions that have no worse one."""
        self.risk(start)
        for direction, end in ((1, max), (-1, min)):
            if not self._is_closed(direction):
                self.walk(end(self.fits), direction)
        return [direction for direction in (1, -1) if not self._is_closed(direction)]

    def _is_closed(self, direction: int) -> bool:
        return any(
            self._is_clearly_worse(at) for at in self.fits if direction * (at - self.best) > 0
        )

    def refine(self) -> float:
        """Halve the long intervals beside the best trial, and return where the error is least."""
        for _ in range(_MOST_REFINEMENTS):
            best = self.best
            error = self._variance * max(self.fits[best].freedom, 1)
            steep = [
                at
                for at in self._neighbours()
                if self.risk(at) > self.risk(best) + _NEAR_ERROR * error
            ]
            widest = max(steep, key=lambda at: abs(at - best), default=best)
            if abs(widest - best) <= _NEAR:
                break
            self.risk((widest + best) / 2)
        return self._centre_of_least()

    def _centre_of_least(self) -> float:
        places = sorted(self.fits)
        # The risk is lopsided, but the logarithms of its two parts are nearly straight.
        logs = np.log(np.maximum([self.fits[at] for at in places], (1e-300, 1)))
        dense = np.linspace(places[:-1], places[1:], _DENSE, endpoint=False).T.ravel()
        fits = np.exp(PchipInterpolator(places, logs)(dense))
        risks = np.array([self._risk_of(Fit(*fit)) for fit in fits])
        # Where the estimate is flat and rough, its middle is a better guess than its lowest point.
        odds = np.exp((risks.min() - risks) / (_TEMPERATURE * self._variance))
        return float(np.average(dense, weights=odds * np.repeat(np.diff(places), _DENSE)))

    def _neighbours(self) -> list[float]:
        places = sorted(self.fits)
        k = places.index(self.best)
        return places[max(k - 1, 0) : k + 2]


def _first_guess(trials: Trials, level: float) -> float:
    """Return the logarithm of a weight that makes the penalty about as large as the noise."""
    penalty = trials.penalty()
    return math.log(1.3 * trials.count * level**2 / penalty) if 0 < penalty < math.inf else 0.0


def choose_tau(trials: Trials, noise: float | None) -> float:
    form = trials.problem.form
    if all(f.indicator for f in form.functions):
        raise ValueError(
            "no tau can be chosen: the function has only constraints, so tau has no effect"
        )
    if not trials.spread():
        raise ValueError(
            "no tau can be chosen: y is constant, so it shows neither signal nor noise"
        )
    level = noise or trials.noise_of_picture()
    if level is not None and level < _NOISELESS * trials.spread():
        raise ValueError("no tau can be chosen: y shows no noise")
    rough = level or trials.rough_noise()
    search = _Search(trials, rough)
    open_ends = search.bracket(_first_guess(trials, rough))
    for _ in range(0 if level else _NOISE_ROUNDS):
        search.take_variance_from_best()
        open_ends = search.bracket(search.best)
    if not any(fit.squares for fit in search.fits.values()):
        raise ValueError("no tau can be chosen: the prox leaves y as it is, whatever tau")
    if not open_ends:
        return math.exp(search.refine())
    cause = "no detail that the function keeps" if open_ends[0] > 0 else "almost no noise"
    warnings.warn(
        f"the best tau cannot be told from the {'largest' if open_ends[0] > 0 else 'smallest'} at "
        f"the end of the search, so y seems to hold {cause}",
        ConvergenceWarning,
        stacklevel=3,
    )
    return math.exp(search.best)
