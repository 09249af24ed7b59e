"""Preconditioned conjugate gradients, in rounds that each begin with the true gradient.

A known least eigenvalue turns the gradient into a proof, and an exact preconditioner turns it into
the error. Without either, a small eigenvalue could hide a large error behind any gradient that is
above rounding. So a round then goes on to rounding, where its Ritz values have met that eigenvalue.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ...._backends.arrays import Array, inner
from ...._model.linear.probing import Probes
from ...._model.problem import Problem
from ...evidence.measurement import Gap, Measurement
from ...evidence.unboundedness import has_run_off
from ...iterate import Iterate
from ...options import Options
from ..base import Run
from ..matrices import length
from .preconditioners import Preconditioner
from .squares import Square

#: The fitted numbers. Suite: whole-linear, and the sweep of ``test_least_squares.py``.
#: A product is taken to be off by so many times its measured precision.
_ROUNDINGS = 4
#: The error is so many times an estimate that rests on one sample of the rounding.
_SAFETY = 4
#: Another round follows only if the last reduced the error to this part.
_PROGRESS = 0.5
#: Up to this `slowness`, the preconditioner has inverted all but the null space.
_INVERTED = 10


class ConjugateGradients(Run):
    """`choose` gives the preconditioner of each step.

    The steps update the duals and not the gradient, which would square the condition number.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        squares: list[Square],
        choose: Callable[[], Preconditioner],
        x: Array | None,
    ) -> None:
        self._problem = problem
        self._options = options
        self._squares = squares
        self._choose = choose
        self._precision = _ROUNDINGS * max(square.map.precision for square in squares)
        self._curvature = sum(square.curvature for square in squares) or 1.0
        at_zero = (s.map.zeros() + s.slope - s.weight * s.centre for s in squares)
        each = zip(squares, at_zero, strict=True)
        self._data_force = sum(s.map.norm * length(v) for s, v in each)
        self._has_slope = any(np.any(square.slope) for square in squares)
        self._x = x if x is not None and self._data_force else np.zeros_like(problem.y)
        self._probe = Probes(problem.form.spec.xp).draw(self._x.size, self._x.dtype, problem.space)
        self._probe /= length(self._probe)
        self._use(choose())

    def _use(self, preconditioner: Preconditioner) -> None:
        self._M = preconditioner
        self._live = [k for k in range(len(self._squares)) if k not in preconditioner.replaced]
        self._noise_gain = inner(self._probe, preconditioner.solve(self._probe))
        self._last_error = math.inf
        self._begin_round()

    def _begin_round(self) -> None:
        self._duals = [square.dual(self._x) for square in self._squares]
        self._replaced_force = self._force(self._M.replaced)
        self._origin = self._x
        self._take_gradient()
        self._direction = self._z
        #: The squared length of the direction over that of ``z``, in the norm of ``M``.
        self._stretch = 1.0
        self._trace = 0.0
        self._at_rounding = not self._energy > 0

    def _sum(self, duals: Iterable[tuple[Square, Array]]) -> Array:
        total = np.zeros_like(self._x)
        for square, v in duals:
            total += square.map.adjoint(v)
        return total

    def _force(self, indices: list[int]) -> Array:
        return self._sum((self._squares[k], self._duals[k]) for k in indices)

    def _take_gradient(self) -> None:
        self._gradient = self._replaced_force + self._force(self._live)
        self._z = self._M.solve(self._gradient)
        self._energy = inner(self._gradient, self._z)
        each = zip(self._squares, self._duals, strict=True)
        #: The rounding error of the gradient.
        self._noise = self._precision * sum(s.map.norm * length(v) for s, v in each)

    def _is_noise(self) -> bool:
        return not self._energy > self._noise_gain * self._noise**2

    def _fits_exactly(self) -> bool:
        """Say whether the residual of each square is all rounding."""
        limit = self._precision * length(self._x)
        return not self._has_slope and all(
            length(v / np.where(s.weight > 0, s.weight, 1.0)) <= limit * s.map.norm
            for s, v in zip(self._squares, self._duals, strict=True)
        )

    def _is_lost(self) -> bool:
        """Say whether a linear term has driven ``x`` so far that its rounding exceeds the data."""
        may_run_off = self._has_slope and not self._M.least
        rounding = self._precision * self._curvature * length(self._x)
        return may_run_off and rounding > self._data_force

    def _step(self) -> None:
        p = self._direction
        energy = self._energy
        replaced = self._M.product(p)
        curvature = inner(p, replaced)
        changes = {}
        for k in self._live:
            image = self._squares[k].map.forward(p)
            changes[k] = self._squares[k].weight * image
            curvature += inner(image, changes[k])
        step = energy / max(curvature, self._precision**2 * energy)
        # Noise in the null space would make the step too long. A step of 1 never is.
        step = min(step, 1.0) if self._is_noise() else step
        self._x = self._x - step * p
        self._replaced_force -= step * replaced
        for k, change in changes.items():
            self._duals[k] = self._duals[k] - step * change
        self._take_gradient()
        self._trace += step * self._stretch
        self._M.slowness = max(self._M.slowness, self._trace)
        ratio = self._energy / energy
        self._direction = self._z + ratio * p
        self._stretch = 1 + ratio * self._stretch
        # But for rounding, the new gradient is orthogonal to the step.
        unstable = not abs(inner(self._gradient, p)) < energy / 2
        self._at_rounding = unstable or self._is_noise() or self._fits_exactly() or self._is_lost()

    def advance(self, count: int) -> int:
        done = 0
        while done < count and not (done and self._at_rounding):
            self.announce()
            done += 1
            if (chosen := self._choose()) is not self._M:
                self._use(chosen)
            if not self._at_rounding:
                self._step()
        return done

    def current(self) -> Array:
        return self._x

    def _in_units(self, error: float) -> float:
        """Return what an error of this length may amount to, if columns were scaled."""
        units = self._problem.form.units
        if units is None or not error < math.inf:
            return error
        worst = np.zeros_like(self._x)
        worst[units.argmax()] = size = length(self._x) or 1.0
        return error * self._problem.distance(self._x, self._x + worst) / size

    def _bound(self, gradient: Array) -> float:
        rounding = self._precision * (self._curvature * length(self._x) + self._data_force)
        least = self._M.least
        return (length(gradient) + rounding) / least if least > 0 else math.inf

    def _known_error(self) -> float:
        accuracy = self._M.accuracy
        by_step = _SAFETY * length(self._z) / accuracy if accuracy > 0 else math.inf
        return self._in_units(min(self._bound(self._gradient), by_step))

    def _response(self, force: Array) -> float:
        """Estimate how far this `force` moves the minimiser."""
        M = self._M
        z = M.solve(force)
        if M.slowness <= _INVERTED:
            # A move within the null space is no error, and the Hessian removes it.
            live = (self._squares[k] for k in self._live)
            back = self._sum((s, s.weight * s.map.forward(z)) for s in live)
            z = M.solve(back + M.product(z))
        return M.slowness * length(z)

    def _error_at_rounding(self, move: float, last: Array, noise: float) -> float:
        """Estimate the error after a round: by its `move`, its `last` gradient and that `noise`."""
        gain = self._response(self._probe)
        # The true gradient holds the rounding of the arguments, but the response may overrate that.
        # It is magnified only by the root of the condition number.
        of_arguments = self._precision * math.sqrt(self._curvature * gain) * length(self._x)
        by_move = _SAFETY * (move + self._response(last)) + of_arguments
        by_gradient = _SAFETY * self._response(self._gradient)
        return self._in_units(min(by_move, by_gradient) + _SAFETY * gain * noise)

    def _measurement(self, gradient: Array | None = None) -> Measurement:
        """Return the sums, with a proof if the true `gradient` gives one."""
        x = self._x
        residual = length(self._gradient) / math.sqrt(self._curvature)
        gaps = []
        if gradient is not None and self._M.least > 0 and self._problem.form.units is None:
            gaps = [Gap(0.0, 0.0, 0.0, self._bound(gradient))]
        displacement = self._problem.displacement(x)
        size = self._data_force / self._curvature
        return Measurement(
            x, displacement, residual, term_size=size, gaps=gaps, solve_error=math.inf
        )

    def measure(self) -> Measurement:
        problem = self._problem
        x = self._x
        if not math.isfinite(self._energy):
            return Measurement.diverged(x)
        if self._is_lost():
            ran_off = has_run_off(problem, x)
            return self._measurement()._replace(failure="diverged" if ran_off else "stalled")
        tolerance = self._options.tolerance(problem.scale_of(x))
        if self._at_rounding or self._known_error() <= tolerance / 2:
            return self._end_round(tolerance)
        if self._M.least > 0 and not self._M.replaced:
            return self._measurement(self._sum((s, s.dual(x)) for s in self._squares))
        return self._measurement()

    def _end_round(self, tolerance: float) -> Measurement:
        at_rounding = self._at_rounding
        move = length(self._x - self._origin)
        # What is left of a residual at rounding counts as the rounding of the arguments.
        last = 0 * self._x if self._fits_exactly() else self._gradient
        noise = self._noise
        self._begin_round()
        measured = self._measurement(self._gradient)
        error = self._known_error()
        if error <= tolerance:
            return measured._replace(estimate=error, finished=True)
        if not at_rounding:
            return measured
        error = min(error, self._error_at_rounding(move, last, noise))
        if error <= tolerance:
            return measured._replace(solve_error=error, finished=True)
        if not error < _PROGRESS * self._last_error:
            return measured._replace(solve_error=error, failure="stalled")
        self._last_error = error
        return measured

    def end(self) -> Iterate:
        squares = self._squares[: len(self._problem.blocks)]
        duals = (
            [s.dual(self._x) for s in squares]
            if self._x is not self._origin
            else self._duals[: len(squares)]
        )
        return Iterate(duals, self._x.copy())
