"""What a generated kernel is given. The names of these fields are its variables."""

from typing import NamedTuple, TypeAlias

from .._backends.arrays import Array


class Sizes(NamedTuple):
    """The shape of one slab. Strides and paddings count entries."""

    #: The entries in a line, and the lines and the channels that the slab holds.
    length: int
    lines: int
    channels: int
    #: The streams of the primal step, which come before those of the dual step.
    primal_streams: int
    #: How many lines the taps read ahead, and how many they span.
    ahead: int
    lag: int
    #: The lines that are not ghosts.
    owned_from: int
    owned_to: int
    y_stride: int
    row_stride: int
    row_pad: int
    #: Each iteration keeps ``wrap + 1`` lines of each channel of ``x`` in a ring buffer.
    ring_line: int
    wrap: int
    ring_stride: int
    ring_pad: int


class Arguments(NamedTuple):
    y: Array
    #: ``tau / max(tau)`` under momentum, and its inverse in the primal-dual schemes.
    taus: Array
    #: The change of ``x`` in a spectral step.
    given: Array
    out: Array
    #: The dual, and the extrapolated or relaxed dual from which the next step starts.
    dual: Array
    point: Array
    rings: Array
    scratch: Array
    #: `tables.py` describes these.
    pool: Array
    at: Array
    y_at: Array
    source: Array
    lines_on: Array
    first_groups: Array
    first_rows: Array
    #: The step, the largest weight and the damping of each group.
    numbers: Array
    #: A row for each iteration: the `Constants`, and then one of the `Numbers`.
    schedule: Array
    #: The `Sizes`, as a plain tuple.
    sizes: tuple[int, ...]


class Constants(NamedTuple):
    """A literal in the source would be a double, and would widen a single-precision loop."""

    zero: float
    one: float
    tiny: float
    tau: float


class MomentumStep(NamedTuple):
    dual_step_scale: float
    momentum: float
    #: Whether the kernel returns the sums of this iteration.
    measures: bool
    #: The weight with which this iterate joins the running mean.
    mean_share: float


class DiagonalStep(NamedTuple):
    dual_step_scale: float
    #: The relaxation, less 1.
    momentum: float
    primal_metric_scale: float


class SpectralStep(NamedTuple):
    dual_step_scale: float
    #: The relaxation, less 1.
    momentum: float
    #: The step of the dual of ``g``.
    g_step: float
    #: 1 if there is a quadratic term, and else 0.
    has_data: float


class GapRequest(NamedTuple):
    #: The factor that makes the dual surely feasible.
    shrink: float
    #: Whether to take the gap at the running mean. If not, the dual's own ``x`` is handed out.
    at_mean: bool
    wants_gap: bool


Numbers: TypeAlias = MomentumStep | DiagonalStep | SpectralStep | GapRequest
