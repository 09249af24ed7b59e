"""True minimisers, from a long primal-dual run that shares no code with the package.

The misfit, the differences and the bound each have a dual variable and a step of their own. The
primal step is in a metric that the Fourier transform makes diagonal, so the run is ADMM where the
operator is periodic.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy import fft

from .cache import remembered
from .problem import Problem

_RELAXATION = 1.9
#: The steps are balanced after each stage. Three stages double the number of iterations.
_GROWTH = 2 ** (1 / 3)
_MOST_ITERATIONS = 40_000


@dataclass(frozen=True, eq=False)
class Reference:
    x: np.ndarray
    #: How far the run moved in its second half, which is mostly above the error of `x`.
    doubt: float = 0.0
    #: The pixels on which errors are measured, if not all.
    seen: np.ndarray | None = None

    def _part(self, x: np.ndarray) -> np.ndarray:
        return x if self.seen is None else x[self.seen]

    @cached_property
    def _size(self) -> float:
        return norm(self._part(self.x) - self._part(self.x).mean())

    def error(self, x: np.ndarray) -> float:
        """Return the distance, relative to ``norm(x - mean(x))`` as the tolerance is."""
        return float(norm(self._part(np.reshape(x, self.x.shape) - self.x)) / self._size)


def reference(problem: Problem, doubt: float = 2e-5) -> Reference:
    """Return the minimiser. It is computed only once."""
    stored = remembered(f"reference-{problem.key}-{doubt:g}", lambda: _solve(problem, doubt))
    return Reference(stored["x"], float(stored["doubt"]), problem.seen)


def _gradient(x: np.ndarray, periodic: bool) -> np.ndarray:
    field = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=field[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=field[1, :, :-1])
    if periodic:
        field[0, -1], field[1, :, -1] = x[0] - x[-1], x[:, 0] - x[:, -1]
    return field


def _gradient_adjoint(field: np.ndarray) -> np.ndarray:
    """Without periodic differences, those across the border must be zero."""
    x = -field[0] - field[1]
    x[1:] += field[0, :-1]
    x[:, 1:] += field[1, :, :-1]
    x[0] += field[0, -1]
    x[:, 0] += field[1, :, -1]
    return x


class _Metric:
    """Three periodic filters, which lie above ``A'A``, the Laplacian and the identity."""

    def __init__(self, problem: Problem) -> None:
        self.dims, self.is_complex = problem.dims, np.iscomplexobj(problem.data)
        rows, columns = self.dims[:2]
        across = fft.fftfreq(columns) if self.is_complex else fft.rfftfreq(columns)
        waves = np.add.outer(*(4 * np.sin(np.pi * f) ** 2 for f in (fft.fftfreq(rows), across)))
        waves = waves.reshape(waves.shape + (1,) * (len(self.dims) - 2))
        self.spectra = self._above(problem.A), waves, 1.0

    def _transform(self, x: np.ndarray) -> np.ndarray:
        return (fft.fft2 if self.is_complex else fft.rfft2)(x, axes=(0, 1))

    def filter(self, x: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        inverse = fft.ifft2 if self.is_complex else fft.irfft2
        return inverse(self._transform(x) * spectrum, self.dims[:2], axes=(0, 1))

    def _above(self, A: Any) -> np.ndarray:
        """Scale the spectrum of an impulse's response, or a flat one if that is lower overall."""

        def normal(x: np.ndarray) -> np.ndarray:
            return A.rmatvec(A.matvec(x.ravel())).reshape(self.dims)

        def scaled(spectrum: np.ndarray) -> np.ndarray:
            x, root = start, spectrum**-0.5
            for _ in range(60):
                x = self.filter(normal(self.filter(x / norm(x), root)), root)
            return 1.1 * norm(x) * spectrum

        impulse = np.zeros(self.dims, complex if self.is_complex else float)
        impulse[self.dims[0] // 2, self.dims[1] // 2] = 1
        response = self._transform(normal(impulse)) / self._transform(impulse)
        start = np.random.default_rng(0).standard_normal(self.dims).astype(impulse.dtype)
        if norm(normal(start) - self.filter(start, response)) < 1e-9 * norm(normal(start)):
            return abs(response)
        response = abs(response) / abs(response).max()
        tries = (scaled(response + floor) for floor in (3e-3, 3e-2, 10.0))
        return min(tries, key=np.mean)

    def length(self, x: np.ndarray, spectrum: np.ndarray) -> float:
        return abs(np.vdot(x, self.filter(x, spectrum))) ** 0.5


def _solve(problem: Problem, wanted: float) -> dict[str, Any]:
    A, metric, bounded = problem.A, _Metric(problem), problem.lower is not None
    x = np.zeros(problem.dims, np.result_type(problem.data, float))
    gradient = partial(_gradient, periodic=problem.periodic)
    u, field, push = np.zeros(A.shape[0], x.dtype), gradient(x), np.zeros_like(x)
    scale = norm(problem.data) / norm(A @ np.ones(x.size))
    edges = 10 * problem.weight / scale
    steps = np.array([0.3 if problem.misfit == "squares" else edges, edges, 0.1 * edges * bounded])
    history, niter, doubt = [], 0, np.inf
    while doubt > wanted and niter < _MOST_ITERATIONS:
        before = x, u, field, push
        inverse = 1 / sum(step * part for step, part in zip(steps, metric.spectra, strict=True))
        for _ in range(length := max(round((_GROWTH - 1) * niter), 16)):
            slope = A.rmatvec(u).reshape(x.shape) + _gradient_adjoint(field)
            move = metric.filter(slope + push if bounded else slope, inverse)
            ahead, x = x - 2 * move, x - _RELAXATION * move
            new = problem.dual_step(u + steps[0] * A.matvec(ahead.ravel()), steps[0])
            u = u + _RELAXATION * (new - u)
            new = problem.project(field + gradient(steps[1] * ahead), problem.weight)
            field = _RELAXATION * new - (_RELAXATION - 1) * field
            if bounded:
                new = np.minimum(push + steps[2] * (ahead - problem.lower), 0)
                push = push + _RELAXATION * (new - push)
        niter += length
        for k, (old, now) in enumerate(zip(before[1:], (u, field, push), strict=True)):
            if steps[k] and (moved := norm(now - old)):
                balanced = moved / metric.length(x - before[0], metric.spectra[k])
                steps[k] *= np.clip(balanced / steps[k], 0.1, 10) ** 0.5
        # The dual drifts in flat areas, so balance alone lets this step grow without end. The
        # levels of those areas then stop moving, and a wrong answer looks settled.
        steps[1] = min(steps[1], (2 + niter**0.5 / 5) * problem.weight / np.std(x))
        history = [*history[-3:], x]
        if niter > 200:
            doubt = Reference(x, seen=problem.seen).error(history[0])
    return {"x": x, "doubt": doubt, "niter": niter}
