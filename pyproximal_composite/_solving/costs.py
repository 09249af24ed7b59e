"""What each method costs, in iterations of the general step on the same problem.

These figures decide only speed, never a status. Each names the case of ``benchmarks/compare.py``,
or the suite of ``benchmarks/costs``, that it was fitted to.
"""

import math
from typing import NamedTuple

from .._model.formulation import Formulation

#: One iteration of a generated kernel. Case: isotropic.
KERNEL_STEP = 0.25

#: A solve by ADMM. Suite: weights.
ADMM = 400
#: Its preconditioner knows nothing of missing data, which multiplies that by this. Suite: gaps.
ADMM_WITH_MISSING = 2
#: It is not taken unasked beyond this many unknowns, for its memory. Suite: volumes.
ADMM_LARGEST = 2**24
#: ADMM's own iterations in each turn. If it needs more than the first, its preconditioner does
#: not suit the problem. Suite: weights.
ADMM_TURNS = (4000, 16_000)
#: Those that show whether its last answer still stands. Case: deblurring.
ADMM_RECHECK = 2

#: Semismooth Newton steps on a tiny dual, and their own iterations. Case: traffic.
SEMISMOOTH = 180
SEMISMOOTH_TURNS = (500,)
#: Each row adds this, and so does each general step's worth of LAPACK's operations. Case: traffic.
SEMISMOOTH_PER_ROW = 3
STEP_FLOPS = 1e5
STEP_FLOPS_PER_ENTRY = 40

#: Newton steps on a grid: a fixed part, and one for the squared bandwidth. Case: anisotropic.
GRID_NEWTON = 2250
GRID_NEWTON_PER_SQUARED_BAND = 0.375
#: On a matrix-free operator: a fixed part, and one for reading each column. Suite: polyhedra.
READ_NEWTON = 600
READ_NEWTON_PER_COLUMN = 6
#: The factorisations of an interior-point solve. Case: trend.
NEWTON_FACTORISATIONS = 15
#: PIQP is slower than LAPACK by about this factor for each operation. Case: graph.
PIQP_SLOWDOWN = 15
#: A factorisation with this many operations is cheap for PIQP. Suite: polyhedra.
PIQP_CHEAP = 3e7
#: One of ours with this many takes no longer than the Python around it. Case: graph.
SMALL_FACTORISATION = 5e6
#: Counting PIQP's operations takes a factorisation, which is worth doing at once up to the first
#: figure. Beyond the second, PIQP is not tried. Suite: polyhedra.
PIQP_WORTH_COUNTING = 2e9
PIQP_TOO_COSTLY = 3e10
#: With more operations than this, PIQP would hold off Ctrl-C for over a second. Suite: polyhedra.
PIQP_INTERRUPTIBLE = 1e8
#: Beyond this many rows and columns, a sparse factorisation with pivoting takes seconds, so it
#: comes last. Suite: polyhedra.
PIVOTING_LARGEST = 1000
#: Below this many entries, a few constraints are faster than the closed form. Case: very_few_rows.
CLOSED_FORM_SMALLEST = 2000

#: Without a forecast, a cheap method runs for this part of its successor's cost. Case: graph.
HEAD_START = 1 / 3
#: That shrinks to this part if the last call ended in the successor, which is cheap from a warm
#: start. Case: traffic.
WARM_HEAD_START = 0.1
#: A shorter head start is not worth its set-up. Case: trend.
SHORTEST_HEAD_START = 150
#: An exact finish that costs more is not waited for, if an estimate comes first. Suite: gaps.
WORTH_WAITING = 6000
#: Entries times iterations that a first-order method may spend if Newton steps stall. It gets
#: less under constraints, where it would have to finish exactly and seldom can. Suite: polyhedra.
FALLBACK_WORK = 10**8
CONSTRAINED_FALLBACK_WORK = 10**7
SHORTEST_FALLBACK = 100
#: Without a quadratic term it finishes exactly soon or never. Suite: whole-small.
LAST_RESORT = 800

#: With fewer unknowns, a solve costs no more than reading an operator by combs. Suite: local.
PROBED_SMALLEST = 1000
#: The most products for that, and those that the general path takes for the norm. Suite: local.
PROBING_PRODUCTS = 90
NORM_PRODUCTS = 48

#: The most columns of Kronecker factors that are read, by a pair of products each. Beside a
#: derivative, only so few channels are. Suite: whole-linear.
MOST_FACTOR_COLUMNS = 256
MOST_CHANNELS = 16
#: So many spectral steps cost about as much as a solve with a kernel's prox. Suite: whole-spectral.
SPECTRAL_TURN = 800

#: A derivative has Newton steps find the active set on a grid of up to so many. Suite: gradients.
LARGEST_EXACT_GRID = 4096
#: Up to this many, factoring an exact method's active set is cheap. Suite: choose-tau.
CHEAP_FACE = 4000

#: Without a quadratic term, an exact finish is preferred to an estimate if it costs no more than
#: this usual run, or takes no more than these nanoseconds. Suites: whole and whole-small.
USUAL_RUN = 600
SHORT_WAIT = 3e9
#: The latter does not hold on a grid with several axes and more entries. Suite: whole-small.
SMALL_GRID = 4096
#: Newton steps on cones are not considered beyond so many entries. Suite: whole-small.
CONES_LARGEST = 100_000
#: Beside other data, a ridge makes a large minimisation a prox only if its step is within this
#: factor of the problem's own. That prox gets so many iterations. Suite: whole-ridge.
WEAKEST_RIDGE = 8
RIDGE_ITERATIONS = 2000

#: Up to so many entries, Newton steps solve squares alone in milliseconds. Suite: whole-linear.
FEW_SQUARES = 500
#: Conjugate gradients without a preconditioner take at least so many steps, so a factor that costs
#: no more is made at once. Suite: whole-squares.
FEWEST_PLAIN_STEPS = 60
#: The nanoseconds that forming and ordering ``C'C`` take for each product. Suite: whole-squares.
GRAM_ENTRY = 30
#: After so many steps of conjugate gradients, Newton steps get a turn. Suite: whole-linear.
LEAST_SQUARES_TURN = 1000


class Timing(NamedTuple):
    """The nanoseconds of one iteration: fixed, and for each unit of work."""

    fixed: float
    per_product_entry: float
    per_vector_entry: float
    per_flop: float = 0.0

    def of(self, product_entries: float, vector_entries: int, flops: float = 0.0) -> float:
        products = self.per_product_entry * product_entries
        return (
            self.fixed + products + self.per_vector_entry * vector_entries + self.per_flop * flops
        )


#: Cases: trend, graph and polyhedron.
GENERAL_STEP = Timing(25e3, 2, 5)
NEWTON_STEP = Timing(200e3, 14, 120, 1 / 30)
#: A whole solve by Newton steps on cones, and the longest that is begun. Suite: whole-small.
CONE_SOLVE = Timing(2e6, 1500, 20e3, 5)
LONGEST_CONE_SOLVE = 30e9
#: Each further function that is applied on its own adds this. Without Clarabel's guess, the solve
#: takes so many times as long. Case: the traffic tutorial.
CONE_ATOM = 3e6
UNGUESSED_CONE_SOLVE = 20
#: An entry of a dense matrix costs this part of a sparse one's. Case: few_rows.
DENSE_ENTRY = 0.2
#: An operator with no dense part counts as so many entries for each of its rows: if it is
#: explicit, and if not. Suite: whole.
ROW_ENTRIES = {True: 3, False: 50}


def step_time(form: Formulation) -> float:
    """Return about how many nanoseconds a general step takes, by the shapes of the operators."""
    entries = 0.0
    for block in form.blocks:
        node = block.map.node
        rows, columns = node.shape
        entries += rows * (
            DENSE_ENTRY * columns if node.has_dense_part else ROW_ENTRIES[node.explicit]
        )
    return GENERAL_STEP.of(entries, form.size)


def band_of_large_grid(form: Formulation) -> int:
    """Return the bandwidth of the operators' grid, or 0 if that is small or has only one axis."""
    grids = [dims for block in form.blocks for dims in block.map.node.grids()]
    bands = [math.prod(dims) // max(dims) for dims in grids if sum(n > 1 for n in dims) > 1]
    return min(bands) if bands and form.size > SMALL_GRID else 0


def worth_waiting(form: Formulation) -> float:
    """Return the cost up to which an exact finish is waited for, though an estimate comes first."""
    if form.spec.has_quadratic:
        return WORTH_WAITING
    return USUAL_RUN if band_of_large_grid(form) else max(USUAL_RUN, SHORT_WAIT / step_time(form))
