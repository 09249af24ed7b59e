"""The loss that a fit would have on data which it has not seen.

Leaving one datum out moves its fit ``z`` to about ``z + gain * v``, where ``v`` is the gradient of
its loss. Adding a small linear term to that loss shows the gain, as the move of ``z`` over the
change of the whole gradient. One random probe does so for all data at once, if they share a gain.
For least squares, the result is generalized cross-validation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._backends.arrays import Array, consecutive_slices
from ..._model.arrangement import Summand
from ..._model.functions.base import Function
from ..._model.functions.calculus import Shifted, Tilted
from ..._model.functions.parts import Part, PenaltyKind
from ..._model.functions.stacked import Stacked, end_to_end
from ..._model.linear.saved_product import positive_probe
from ..._model.model import Piece, Term
from .own_loss import OwnLoss
from .probes import flat_regions, originals, quantum, saturated, white_noise
from .search import Fit
from .tuning import FITTED


class Point(NamedTuple):
    """A minimiser `x`, the arguments `z` of the losses, and their gradients `v` with any tilt."""

    x: Array
    z: Array
    v: Array


class _Data(NamedTuple):
    #: Losses of one kind share a gain.
    kind: PenaltyKind
    values: Array
    #: The gain of each datum is proportional to its scale, and for a count also to its rate. It is
    #: 0 where there is no datum.
    scales: Array
    #: The least mean of ``scales * v**2`` that a probe is sized by. A smaller probe would not part
    #: equal data, and a fit that follows every datum would then seem smooth.
    least_level: float


def holds_data(summand: Summand) -> bool:
    """Say whether it is a finite function of the distance from some data."""
    parts = summand.with_offset_inside().parts(summand.rows)
    has_data = any(part.kind is PenaltyKind.LOG or np.any(part.centre) for part in parts)
    return has_data and not (summand.function.indicator or summand.auxiliary)


def _ratio(first: Array | float, second: Array) -> Array:
    """Divide, with 0 where the divisor is 0."""
    return np.asarray(first / np.where(second == 0, math.inf, second))


def _factor_inside(f: Function) -> float:
    """Return the factor between the argument of `f` and its data, which a `Part` does not show."""
    return abs(f.scale) * _factor_inside(f.f) if isinstance(f, Shifted) else 1.0


def _data_of(part: Part) -> _Data:
    ones = np.ones(part.size)
    if not part.is_entrywise:
        return _Data(PenaltyKind.OTHER, np.arange(part.size), ones, 0.0)
    if part.kind is PenaltyKind.LOG:
        weights = np.asarray(part.slope).real * ones
        counts = _ratio(part.weight, weights)
        return _Data(part.kind, counts, _ratio(1, weights), weights.mean() * quantum(counts))
    values = np.asarray(part.centre) * ones
    weights = part.weight * ones
    if part.kind is PenaltyKind.SQUARE:
        # Clipped data tie with each other, so a fit that follows them all would seem smooth.
        is_noisy = ~saturated(values)
        return _Data(
            part.kind, values, _ratio(is_noisy, weights), weights.mean() * quantum(values) ** 2
        )
    share = min(quantum(values) / part.smoothing, 1) if part.smoothing else 1.0
    # The lesser of the two slopes bounds the probe, or the loss would fall without end.
    return _Data(part.kind, values, _ratio(1, (weights - np.abs(part.slope)) ** 2), share**2)


class Losses:
    """The summands of a misfit that hold data, end to end. ``x`` is `like` this array.

    Attributes
    ----------
    count : int
        The number of data that hold noise.
    are_squares : bool
        Whether the misfit is least squares.
    own_losses : list
        Each loss that is the user's code, with its place among the data.
    """

    def __init__(self, summands: list[Summand], like: Array) -> None:
        self._summands = summands
        self._slices = consecutive_slices([summand.rows for summand in summands])
        self._function = Stacked([s.with_offset_inside() for s in summands], self._slices)
        parts = self._function.parts(self._slices[-1].stop)
        data = list(map(_data_of, parts))
        self._values = np.concatenate([own.values for own in data])
        self._scales = np.concatenate([own.scales * ~flat_regions(own.values) for own in data])
        self._least_levels = end_to_end([(own.least_level, own.values.size) for own in data])
        self._centres = end_to_end([(part.centre, part.size) for part in parts]).real
        self._kinds = end_to_end([(own.kind.value, own.values.size) for own in data])
        self.are_squares = bool((self._kinds == PenaltyKind.SQUARE.value).all())
        self._is_count = self._kinds == PenaltyKind.LOG.value
        counts = self._values.real[self._is_count & (self._values != 0)]
        #: A low count, in the units of the data.
        self._few = np.quantile(counts, 0.1) if counts.size else 1.0
        image = self._arguments(positive_probe(like.size).astype(like.dtype))
        # A row of zeros is a mask.
        self._scales[image == 0] = 0
        values = self._values[self._scales > 0]
        self.count = values.size if (values != values[:1]).any() else 0
        # With unequal sizes, the probe parts all data that are equal.
        sizes = np.sqrt(np.random.default_rng(1).uniform(0.5, 1.5, image.size))
        signs = white_noise(self._values, 0)
        signs = np.where(self._values.imag, signs, np.sign(signs.real))
        self._probe = (sizes * signs)[originals(self._values)]
        self.own_losses: list[tuple[OwnLoss, slice]] = []

    def examine_own_losses(self, fit: Array, flat: Array) -> None:
        """Find the units of the losses that are the user's code, from two values of ``x``."""
        arguments = self._arguments(fit), self._arguments(flat)
        for summand, own in zip(self._summands, self._slices, strict=True):
            if summand.function.opaque:
                loss = OwnLoss(summand.with_offset_inside(), *(z[own] for z in arguments))
                self.own_losses.append((loss, own))

    def variance(self, noise: float) -> float | None:
        """Return the variance of this noise in the units of `Fit`, if all data have one weight."""
        if not self.are_squares:
            raise ValueError("noise is for a least-squares misfit only, so leave it out")
        scales = self._scales[self._scales > 0]
        factors = {_factor_inside(summand.function) for summand in self._summands}
        if np.ptp(scales) or len(factors) > 1:
            return None
        return (noise / factors.pop()) ** 2 / float(scales[0])

    def terms(self, tilt: Array | None) -> list[Term]:
        """Return one term for each summand, with the linear term `tilt` added."""
        terms = []
        for summand, own in zip(self._summands, self._slices, strict=True):
            f = summand.function
            if tilt is not None:
                slope = tilt[own] if tilt[own].imag.any() else tilt[own].real
                # As a shift of the data, it leaves squares in the form that the fast methods take.
                is_square = (self._kinds[own] == PenaltyKind.SQUARE.value).all()
                shifted = Shifted(f, 1.0, slope * self._scales[own], summand.rows)
                f = shifted if is_square else Tilted(f, slope, summand.rows)
            # Under the same name, the solver keeps what it knows of the operator.
            suffix = summand.name.removeprefix("C")
            terms.append(Term([Piece(f)], summand.node, summand.offset, summand.norm, suffix))
        return terms

    def _arguments(self, x: Array) -> Array:
        z = np.concatenate([summand.node.forward(x).copy() for summand in self._summands])
        return z.astype(np.result_type(z, self._values, float))

    def _rates(self, z: Array) -> Array:
        """Return the rates of the counts, kept above zero, and 1 for other data."""
        rates = np.maximum(z.real - self._centres, FITTED.least_rate * self._few)
        return np.where(self._is_count, rates, 1)

    def _gains(self, z: Array) -> Array:
        """Return the gain of each datum, up to a factor for its kind."""
        gains: Array = self._scales * self._rates(z)
        for loss, own in self.own_losses:
            gains[own] *= loss.gains(z[own])
        return gains

    def _inside(self, z: Array) -> Array:
        """Return the arguments, kept off the ends of the domain."""
        z = np.where(self._is_count, self._centres + self._rates(z), z)
        for loss, own in self.own_losses:
            z[own] = loss.inside(z[own])
        return z

    def _value(self, z: Array) -> float:
        constant = sum(loss.least for loss, _ in self.own_losses)
        return self._function.value(self._inside(z)) - constant

    def value_at(self, x: Array) -> float:
        return self._value(self._arguments(x))

    def point(self, x: Array, dual: Array, tilt: Array | None) -> Point:
        z = self._arguments(x)
        added = 0.0 if tilt is None else tilt
        # The dual of a loose solve lags behind x, so it serves only where there is no gradient.
        v = self._function.gradient(self._inside(z)) + added if self._function.smooth else dual
        of_counts = _ratio(1 - self._values / self._rates(z), self._scales) + added
        return Point(x, z, np.where(self._is_count, of_counts, v))

    def _sums(self, values: Array) -> Array:
        """Return for each datum the sum of the real parts over its kind."""
        return np.bincount(self._kinds, values.real)[self._kinds]

    def tilt(self, point: Point) -> Array:
        """Return a probe that is small beside the typical gradient of each loss."""
        gains = self._gains(point.z)
        total = self._sums(gains * abs(point.v) ** 2)
        level = np.maximum(_ratio(total, self._sums(self._scales > 0)), self._least_levels)
        level[self._kinds == PenaltyKind.NORM.value] = 1
        # The slope of a count's loss must stay positive where its rate is zero.
        scales = gains + self._scales * self._few * self._is_count
        for _, own in self.own_losses:
            scales[own] += FITTED.least_gain * gains[own].mean() * (self._scales[own] > 0)
        return np.asarray(FITTED.tilt * np.sqrt(_ratio(level, scales)) * self._probe)

    def are_correlated(self, point: Point, tilted: Point) -> bool:
        """Say whether the residuals at some lag agree more than those of white noise would.

        The fit itself correlates them. The residuals of the probe show by how much.
        """
        gains = np.sqrt(self._gains(point.z))
        size = gains.size
        coefficients = []
        for residuals in (point.v, tilted.v - point.v):
            power = abs(fft.fft(gains * residuals, fft.next_fast_len(2 * size))) ** 2
            sums = fft.ifft(power).real[:size]
            coefficients.append(sums[1:] / (sums[0] or 1.0))
        own, of_probe = coefficients
        limit = max(FITTED.correlation, FITTED.correlation_scatters / math.sqrt(self.count))
        return bool((own - np.maximum(of_probe, 0) > limit).any())

    def fit(self, point: Point, tilted: Point, tilt: Array) -> Fit:
        """Return the fit whose score is twice the loss on unseen data, but for its margin."""
        scales = self._gains(point.z)
        whole = self._sums(scales * abs(tilt) ** 2)
        moved = _ratio(self._sums(tilt.conj() * (point.z - tilted.z)), whole)
        # This is the share of the degrees of freedom that the residuals are left with.
        left = _ratio(self._sums(scales * tilt.conj() * (tilted.v - point.v)), whole)
        left = np.clip(left, 1e-3, 1)
        gain = np.maximum(moved, 0) / left
        gain *= 1 + FITTED.overfit * (1 - left) / left
        residual_freedom = np.maximum(left * self._sums(self._scales > 0), 1)
        gain *= np.exp((1 - left) * FITTED.few_degrees / residual_freedom)
        loss = self._value(point.z)
        unseen = self._value(point.z + gain * scales * point.v)
        freedom = max(float((1 - left)[self._scales > 0].sum()), 1e-3)
        return Fit(2 * loss, freedom, max(unseen - loss, 0) / freedom)
