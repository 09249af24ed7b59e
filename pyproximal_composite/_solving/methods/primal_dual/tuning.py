"""The fitted numbers of the primal-dual methods. They decide speed, and no bound rests on them.

Each group names the suite of ``benchmarks/costs``, or the test, that shows its effect. The methods
look `FITTED` up when they run, so a benchmark varies a number by replacing that record.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The iteration. Suites: gaps and weights with a quadratic term, and whole-counts without.
    #: The relaxation, less 1.
    momentum: float = 0.8
    momentum_without_data: float = 0.9
    #: The first steps are not relaxed, which would make the error of a rough start oscillate.
    plain_steps: int = 2
    #: Nor is a step whose move turns back, by an angle with this cosine.
    reversal: float = 0.5
    #: The least iterations between two checks by products, and between two by moves.
    spacing: int = 16
    spacing_by_moves: int = 4

    # The balancer. Suites: gaps, weights and whole-counts.
    #: The dual step of a cold start.
    first_scale: float = 12.0
    #: It follows the ratio of the two squared errors to this power, by at most this factor.
    gain: float = 0.25
    most_change: float = 10.0
    #: No block gets less than this part of an equal share of it.
    least_share: float = 0.1

    # The errors that a duality gap gives to the balancer. Suite: gaps.
    #: The dual step of a check is this part of an iteration's, so that it hardly moves the dual.
    gentle: float = 1e-2
    #: What missing entries add to the bound is a worst case, so only these parts of it count.
    box_share: float = 0.3
    repair_share: float = 0.03
    spread_share: float = 0.2

    # The errors that the moves give to it. Suite: whole-counts.
    #: A kernel's duals converge within each step, so their moves count this many times less.
    inner_discount: float = 60.0
    #: A short step makes the moves of ``x`` short too, and could shrink without end. So their ratio
    #: to those of the duals counts as at least this part of that over the whole run.
    least_move_ratio: float = 0.5
    #: After so many checks, the primal step grows by at most this factor while a block's residual
    #: exceeds the move of its point. Test: test_a_slow_drift_beneath_fast_convergence_is_seen.
    free_checks: int = 3
    lagging_growth: float = 1.5

    # The longer step along the dual of a constraint. Suite: noise-balls.
    #: It takes up to this much of the step limit, beside 1 for all other directions.
    radial_share: float = 0.25
    #: It is at most this many times theirs, and changes the dual by at most this part at once.
    most_radial_gain: float = 30.0
    most_radial_change: float = 0.2

    # The filter on the dual of a fit. Suite: projections.
    #: It is used if the plain step is at most this part of the filtered one, in the mean.
    most_load: float = 0.3
    #: In mid-run it gains less, and costs more inner iterations. So that limit is this part of the
    #: first. Suite: noise-balls.
    late_share: float = 0.55
    #: It is not measured unless it would be used with this load, nor for fewer rows.
    best_load: float = 0.1
    fewest_rows: int = 1000
    #: The filtered step oscillates more, so it is relaxed less.
    filtered_momentum: float = 0.7
    #: So many products show the lengths of the rows, and so many pairs show the spectrum.
    row_probes: int = 4
    spectrum_probes: int = 2
    #: Neither counts as less than this part of its largest value.
    shortest_row: float = 0.35
    spectrum_floor: float = 0.04
    #: Smoothing keeps the Fourier coefficients above so many times their median.
    significance: float = 6.0
    #: The power at a frequency may exceed its smoothed value by this factor.
    peak_excess: float = 2.0

    # The inner iterations of a kernel's prox. Suite: whole-counts.
    #: Their last move, times their count, is kept near this multiple of the outer move.
    inner_accuracy: float = 1.0
    #: After so many outer steps, that is divided by this whenever the outer residual rises.
    free_steps: int = 12
    sharpening: float = 3.0
    finest_inner_accuracy: float = 0.01
    #: Early outer steps gain nothing from accuracy, so each raises the limit on the count by this.
    inner_growth: float = 0.35
    #: If so many end on this part of the outer move, they do not converge with long steps.
    long_inner_run: int = 16
    unconverged_move: float = 0.25

    # The spectral metric. Suite: weights.
    #: Its steps are in balance when the primal error is this part of the dual one.
    spectral_error_ratio: float = 0.2
    #: Its dual step starts at this many times the ratio of the dual to ``C y``, and stays above
    #: this part of that.
    spectral_scale: float = 40.0
    least_spectral_share: float = 1 / 3
    #: The dual of ``g`` gets a longer step, by this factor, as its share of ``y - x`` grows.
    g_step: float = 0.7
    #: That share exceeds 1 where ``g`` holds entries against the other terms. It counts up to this
    #: many times the root of the dual step. Suite: pinned.
    most_g_share: float = 0.1
    #: The accelerated steps that polish a dual. They cost about four of ADMM's.
    polish: int = 64
    #: A residual that has grown this much, or has not fallen for so many checks, shows a metric to
    #: be too light. It is then made so much heavier.
    unstable_growth: float = 100.0
    most_setbacks: int = 5
    heavier: float = 3.0

    # The same without a quadratic term. Suite: whole-spectral.
    #: Rates of convergence are apart if they differ by more than this factor. A rate counts as at
    #: least the second figure, so that double precision can show its error.
    rate_gap: float = 32.0
    slowest_rate: float = 1e-6
    #: Beside a penalty with a known spectrum: the balancer's `gain`, its ratio of the errors, and
    #: the first dual step over the penalty's mean curvature.
    gram_gain: float = 0.125
    gram_error_ratio: float = 0.3
    gram_scale: float = 1.0

    # Single precision. Suite: gaps.
    #: It serves until the partial bound is this part of ``norm(y - x)``, and while that is more
    #: than this part of ``norm(y)``, for at most so many iterations.
    single_limit: float = 3e-3
    single_iterations: int = 2000
    #: It also ends if a check leaves this part of the bound, within so many times the floor of
    #: double precision. That is a few times its own floor.
    single_stuck: float = 0.8
    single_floor: float = 1e5
    #: Without a quadratic term, the tolerance and the last move must be so many roundings of ``x``.
    #: Suite: whole-spectral.
    tolerance_roundings: float = 300.0
    move_roundings: float = 4.0
    #: An eigenvalue that alone holds its direction must be so many times its error, and this part
    #: of the largest.
    #: Test: test_a_weak_direction_is_solved_in_double_precision.
    single_margin: float = 1000.0
    weakest_single: float = 1e-4

    # Holding ``x`` while a repaired dual settles. Suites: gaps and colour-tgv.
    #: It is held once the partial bound is this part of the aim, with steps so many times shorter.
    ready: float = 0.75
    slowdown: float = 20.0
    #: It is held for as long as each check shrinks the bound to this part.
    still_settling: float = 0.8
    #: The iterations that a bound needs grow like its inverse to about this power.
    growth_power: float = 0.7
    #: Single precision serves for a tolerance of this many times its floor, and so many iterations.
    auxiliary_floor: float = 1.5
    auxiliary_single_iterations: int = 6000


FITTED = Tuning()
