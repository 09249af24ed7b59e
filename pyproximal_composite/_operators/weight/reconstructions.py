"""The minimiser of a prior plus a misfit, for one weight after another."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

import numpy as np

from ..._backends.arrays import Array, namespace
from ..._backends.layout import Layout
from ..._model.arrangement import Summand, summands_of
from ..._model.first_guess import pose_minimum
from ..._model.formulation import Formulation, InputSpec
from ..._model.memo import Memo
from ..._model.model import Model, Piece
from ..._model.placement import placed
from ..._model.rewrites.wild_values import Clipping
from ..._reading.warning import warn_user
from ..._solving.minimizer import Minimizer
from ..._solving.options import MinimizingOptions
from ..._solving.result import ConvergenceWarning, Result
from ..._solving.solver import Solver
from .losses import Losses, Point, holds_data
from .search import Fit, Search
from .tuning import FITTED

_MOST_JUMPS = 4
_MOST_DOUBLINGS = 5
_OPTIONS = MinimizingOptions()
#: Noise below this part of the spread of the data is lost in the error of a solve.
_NOISELESS = 3e-5
_CORRELATED = (
    "the residuals are correlated, so the chosen weight may be far too small. The noise is not "
    "independent from datum to datum, or the operator does not quite model the data. Try larger "
    "weights too"
)


@dataclass(frozen=True, eq=False)
class WeightChoice:
    """What :meth:`CompositeProx.choose_weight` found.

    Attributes
    ----------
    weight : float
        The chosen multiple of the prior.
    result : Result
        The minimiser of ``weight * P + misfit``, at the default tolerance.
    weights, scores : numpy.ndarray
        The weights that were tried, in rising order, and their scores. A score estimates twice
        the misfit on new data. A trial that fits almost all the data has none, and is given the
        worst. The chosen weight lies near the least scores, and is seldom one of the trials.
    """

    weight: float
    result: Result
    weights: Array = field(repr=False)
    scores: Array = field(repr=False)


def _refusal(cause: object) -> ValueError:
    return ValueError(f"no weight can be chosen: {cause}")


def _is_penalty(summand: Summand) -> bool:
    parts = summand.function.parts(summand.rows)
    return not summand.function.indicator and any(np.any(part.weight) for part in parts)


class Reconstructions:
    """The ``g`` of `model` is the prior, and its terms are the misfit. It has its own solvers."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model = model
        self._layout = layout
        self._solver = Solver()
        self._penalties = []
        self._fixed = []
        losses = []
        xp = namespace(layout.flat)
        for given in summands_of(model, xp):
            summand = given._replace(function=placed(given.function, xp))
            if summand.term is None:
                self._penalties += [summand] if _is_penalty(summand) else []
            elif holds_data(summand) or (summand.function.opaque and summand.function.convex):
                losses.append(summand)
            else:
                function = summand.with_offset_inside()
                self._fixed.append(Piece(function, summand.node, summand.auxiliary))
        if not self._penalties:
            raise _refusal("the prior is zero or has only constraints, so a weight has no effect")
        if not losses:
            raise _refusal(
                "the misfit is a constraint, such as a ball, or it holds no data. Give a loss of "
                "the data, such as L2(A, d)"
            )
        # A wild value would take all the digits of a score.
        losses = Clipping(losses, layout.space).summands
        self._losses = Losses(losses, layout.flat)
        zero = layout.in_double_precision().flat
        spec = InputSpec(xp, zero.dtype, promote=True, has_quadratic=False)
        misfit = replace(model, g=[], terms=self._losses.terms(None))
        self._guess = pose_minimum(Formulation(misfit, spec, layout.space, Memo()), zero, 0.0).y
        flat = 0 * self._guess + self._guess.mean()
        self._losses.examine_own_losses(self._guess, flat)
        #: Twice the misfit of a constant, which is the unit of the scores.
        self._flat_score = 2 * self._losses.value_at(flat)
        if not (self._losses.count and self._flat_score):
            raise _refusal("the data are constant or masked, or the misfit has no value")
        #: The solver after each trial, and the value of the prior there, by the weight.
        self._solvers: dict[float, Solver] = {}
        self._priors: dict[float, float] = {}
        self._are_correlated: dict[float, bool] = {}
        #: The trials that have converged.
        self._fits: list[Fit] = []
        self._rtol = FITTED.rtol
        self._variance: float | None = None

    def _prior(self, x: Array) -> float:
        """Return its value roughly, since auxiliary unknowns are only guessed."""
        total = 0.0
        for summand in self._penalties:
            c = summand.node.forward(x).copy()
            if auxiliary := summand.auxiliary:
                c = c + auxiliary.operator.forward(auxiliary.first_guess(c))
            total += abs(summand.function.value(summand.function.nearest(c)))
        return total

    def _weighted(self, weight: float) -> list[Piece]:
        return [piece.times(weight) for piece in self._model.g]

    def _points(
        self, solver: Solver, weight: float, tilt: Array | None
    ) -> Iterator[tuple[Point, bool]]:
        """Solve loosely, and yield the point and whether it has converged, as often as asked."""
        terms = self._losses.terms(tilt)
        model = replace(self._model, g=self._weighted(weight) + self._fixed, terms=terms)
        last = None
        rtol = self._rtol
        for doublings in (0, *range(_MOST_DOUBLINGS)):
            options = replace(_OPTIONS, rtol=rtol, niter=FITTED.budget * 2**doublings)
            result = Minimizer(solver, model, self._layout, options, given=False).solve()
            if result.status in ("infeasible", "diverged"):
                raise _refusal(solver.advice)
            x = np.ravel(result.x)
            # A score needs less evidence than an answer, for which a solve may wait much longer.
            rests = last is not None and bool(np.std(x - last) < rtol * np.std(x))
            found = self._losses.point(x, result.dual, tilt), rests or result.converged
            if rests or result.status != "max_iterations":
                yield from repeat(found, 1 + _MOST_DOUBLINGS - doublings)
                return
            yield found
            last = x

    def _fit(self, point: Point, tilted: Point, tilt: Array) -> Fit:
        squares, freedom, variance, _ = self._losses.fit(point, tilted, tilt)
        if freedom > FITTED.most_freedom * self._losses.count:
            variance = math.inf
        return Fit(squares, freedom, self._variance or variance)

    def _trial(self, weight: float) -> Fit:
        # A shallow copy shares what is known of the operators, and has a warm start of its own.
        nearest = min(self._solvers, key=lambda w: abs(math.log(w / weight)), default=0.0)
        start = self._solvers.get(nearest, self._solver)
        solver = self._solvers[weight] = copy.copy(start)
        points = self._points(solver, weight, None)
        first = next(points)
        tilt = self._losses.tilt(first[0])
        # The probe must not be credited with what an unfinished solve has still to do.
        tilted_points = self._points(copy.copy(solver if first[1] else start), weight, tilt)
        pairs = zip(chain([first], points), tilted_points, strict=False)
        for (point, converged), (tilted, also_converged) in pairs:
            fit = self._fit(point, tilted, tilt)
            # Further iterations would only fit more noise, so a trial that is worse stays so.
            is_final = (converged and also_converged) or any(map(fit.is_worse_than, self._fits))
            if is_final:
                break
        self._priors[weight] = self._prior(point.x)
        self._are_correlated[weight] = self._losses.are_correlated(point, tilted)
        # The error of the next trial must not exceed the move that the probe causes.
        move = float(np.std(tilted.x - point.x) / (np.std(point.x) or 1))
        self._rtol = min(max(move, _OPTIONS.automatic_rtol), FITTED.rtol)
        self._fits += [fit] if converged else []
        return fit._replace(converged=is_final)

    def _approach(self, search: Search) -> float:
        """Return the logarithm of a weight at which the prior balances the noise that is fitted."""
        prior = self._prior(self._guess)
        share = FITTED.first_share * (FITTED.own_loss_start if self._losses.own_losses else 1)
        at = math.log(share * abs(self._flat_score) / (2 * prior)) if prior else 0.0
        for _ in range(_MOST_JUMPS):
            fit = search.fit(at)
            wanted = FITTED.balance * fit.variance * fit.freedom
            found = math.exp(at) * self._priors[math.exp(at)]
            jump = math.log(wanted / found) if wanted and found else 0.0
            if abs(jump) < 2 * FITTED.shortest_step or at != search.best:
                break
            at += min(max(jump, -FITTED.longest_step), FITTED.longest_step)
        return at

    def _solve(self, weight: float) -> Result:
        """Solve as ``minimize`` would. A warm start saves little, and can delay the stop."""
        self._solvers.clear()
        model = replace(self._model, g=self._weighted(weight))
        result = Minimizer(self._solver, model, self._layout, _OPTIONS, given=False).solve()
        if not result.converged and self._solver.advice:
            warn_user(self._solver.advice, ConvergenceWarning)
        return result

    def choose(self, noise: float | None, show: bool) -> WeightChoice:
        losses = self._losses
        if noise:
            self._variance = losses.variance(noise)
            if not self._variance:
                warn_user("noise is estimated instead, since the weights of the misfit differ")
        noiseless = _NOISELESS**2 * self._flat_score
        limits = FITTED.least_fall, noiseless, FITTED.widest_gap
        search = Search(self._trial, losses.count, "weight", show, *limits)
        search.bracket(self._approach(search))
        weight = search.conclude(FITTED.restoring if losses.are_squares else 1.0)
        if self._are_correlated[math.exp(search.best)] and not search.is_in_doubt:
            warn_user(_CORRELATED, ConvergenceWarning)
        places = sorted(search.fits)
        scores = np.array([search.fits[at].score for at in places])
        scores[np.isinf(scores)] = np.max(scores, where=scores < np.inf, initial=self._flat_score)
        return WeightChoice(weight, self._solve(weight), np.exp(places), scores)
