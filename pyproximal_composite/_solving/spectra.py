"""One basis for a whole minimisation, and the eigenvalues of each block's ``C'C`` in it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, Shape, Values, complex_dtype
from .._model.formulation import Block, Formulation
from .._model.functions.parts import PenaltyKind
from .._model.linear.basis import Basis
from .._model.linear.map import LinearMap
from .._model.linear.nodes import Slice, Stored, is_identity
from .._model.linear.taps import strides_of
from .._stencil.locality import Local
from .._stencil.recognition import LocalTerm
from .._stencil.symbols import correlations, is_weighted_convolution
from . import costs
from .evidence.progress import ROUNDING

#: The spectrum of a stencil is zero below this part of its largest value.
FLAT = 1e-14
#: A figure within so many times its error counts as zero.
ZERO = 8


def square_weight(block: Block) -> float | None:
    """Return ``w``, if the block is a sum of squares whose Hessian is ``w C'C``."""
    part = block.function.only_part(block.map.node.shape[0])
    is_plain = part.kind is PenaltyKind.SQUARE and isinstance(part.weight, float)
    return float(part.weight) if is_plain else None


def _is_worth_reading(block: Block) -> bool:
    node = block.map.node
    # Taps tell of a derivative, and a dense matrix has no cheap products.
    known = node.has_derivative or isinstance(node, Slice)
    dense = isinstance(node, Stored) and node.has_dense_part
    return bool(square_weight(block)) and not (known or dense)


def _shapes(form: Formulation) -> list[Shape]:
    """Return the shapes with several axes that the operators suggest for ``x``."""
    grids = [dims for block in form.blocks for dims in block.map.node.grids()]
    # The user's own shapes come alone, since an operator may transpose x within itself.
    given = [
        dims for dims in (*form.model.dims, *form.model.inner_dims) if max(dims) < form.unknowns
    ]
    fitting = [dims for dims in given or grids if np.prod(dims) == form.unknowns]
    squeezed = (tuple(n for n in dims if n > 1) for dims in fitting)
    return [dims for dims in dict.fromkeys(squeezed) if len(dims) > 1]


def read_grams(form: Formulation) -> None:
    """Look for a basis that diagonalises the sums of squares. It must come before `examine`."""
    usable = form.on_numpy and form.space.alone and form.spec.check_adjoint
    if not usable or form.model.hidden or form.unknowns < costs.PROBED_SMALLEST:
        return
    # A derivative along an axis would not be diagonal in a factor's eigenvectors.
    has_derivative = any(block.map.node.has_derivative for block in form.blocks)
    most_columns = costs.MOST_CHANNELS if has_derivative else costs.MOST_FACTOR_COLUMNS
    basis = None
    for block in filter(_is_worth_reading, form.blocks):
        block.map.read_gram(_shapes(form), most_columns, basis)
        basis = basis or (block.map.gram and block.map.gram.basis)


class Spectrum(NamedTuple):
    #: They broadcast against the coefficients.
    eigenvalues: Values
    #: Whether they are those of ``C'C``, and whether they are at least those.
    is_exact: bool
    is_bound: bool = True
    #: About their absolute error.
    error: float = 0.0


def _axes_of_grid(local: Local, basis: Basis) -> list[int | None]:
    """Return the axis of the basis that each axis of the grid is, if any."""
    axes = list(zip(strides_of(basis.dims), basis.dims, strict=True))
    x = local.found.x
    own = zip(next(iter(x.fields)).strides, x.dims, strict=True)
    return [axes.index(axis) if axis in axes else None for axis in own]


def _of_taps(term: LocalTerm, local: Local, basis: Basis) -> Spectrum | None:
    """Return the spectrum of the term's inner rows, continued around the borders."""
    dims = local.found.dims
    axes = _axes_of_grid(local, basis)
    fields = term.vector.fields.values()
    totals: dict[int, dict[Shape, float]] = defaultdict(lambda: defaultdict(float))
    for field in fields:
        for (channel, distance), mean in correlations(field, dims).items():
            totals[channel][distance] += mean
    distinct = {tuple(sorted(total.items())) for total in totals.values()}
    largest: Values = 0.0
    for total in distinct:
        symbol: Values = 0.0
        for distance, mean in total:
            moves = [(axis, step) for axis, step in zip(axes, distance, strict=True) if step]
            if any(axis not in basis.periodic for axis, _ in moves):
                return None
            phase = sum(step * basis.angles(axis or 0) for axis, step in moves)
            symbol = symbol + mean * np.cos(phase)
        largest = np.maximum(largest, symbol)
    is_bound = all(is_weighted_convolution(field, dims) for field in fields)
    is_exact = is_bound and len(distinct) == 1 and len(totals) == len(local.found.x.fields)
    is_exact &= all(values.size == 1 for values in term.vector.all_coefficients())
    is_exact &= all(len({channel for channel, _ in field}) == 1 for field in fields)
    return Spectrum(largest, is_exact, is_bound)


def _loses(linear: LinearMap, x: Array) -> bool:
    """Say whether the product with `x` is all rounding."""
    assert linear.gram is not None
    rounding = linear.precision * linear.norm + linear.gram.error / linear.norm
    return linear.range.norm(linear.forward(x)) <= ROUNDING * rounding * linear.domain.norm(x)


def _varies(values: Values, axis: int) -> bool:
    return isinstance(values, np.ndarray) and values.shape[axis] > 1


class Spectra(NamedTuple):
    basis: Basis
    #: One for each block. It is None if only the norm of the operator is known.
    blocks: list[Spectrum | None]

    @classmethod
    def of(cls, form: Formulation, local: Local | None, inner: list[int]) -> "Spectra | None":
        """Return them if `read_grams` has found a basis. `local` holds the `inner` blocks."""
        grams = [block.map.gram for block in form.blocks]
        basis = next((gram.basis for gram in grams if gram), None)
        if basis is None:
            return None
        found: list[Spectrum | None] = [None] * len(grams)
        if local and not local.found.margin:
            for term in local.found.terms:
                found[inner[term.block]] = _of_taps(term, local, basis)
        for k, gram in enumerate(grams):
            if gram and gram.basis is basis:
                found[k] = Spectrum(gram.eigenvalues, True, error=gram.error)
            elif is_identity(form.blocks[k].map.node):
                found[k] = Spectrum(1.0, True)
        known = [spectrum.eigenvalues for spectrum in found if spectrum]
        idle = [k for k in basis.periodic if not any(_varies(values, k) for values in known)]
        smaller = basis.without(idle)
        return cls(smaller, [own and _in_smaller_basis(own, smaller) for own in found])

    def resolves(self, blocks: list[Block], margin: float) -> bool:
        """Say whether the eigenvalues of the squares are known wherever no penalty holds ``x``.

        Each must be `margin` times its error, or else belong to a direction that is truly lost.
        """
        hessian: Values = 0.0
        error = 0.0
        is_weak = np.ones(self.basis.shape, bool)
        for block, own in zip(blocks, self.blocks, strict=True):
            if own and (weight := square_weight(block)):
                hessian = hessian + weight * own.eigenvalues
                error += weight * own.error
            elif own and block.function.finite and np.size(own.eigenvalues) > 1:
                is_weak &= own.eigenvalues <= FLAT * np.max(own.eigenvalues)
        is_weak &= hessian <= margin * error
        if not is_weak.any():
            return True
        # A product with C alone has twice the digits that the eigenvalues of C'C have.
        dtype = blocks[0].map.dtype
        x = self.basis.inverse(
            is_weak.astype(complex_dtype(dtype) if self.basis.periodic else dtype)
        )
        return all(_loses(block.map, x) for block in blocks if block.map.gram)

    def planar_order(self, local: Local) -> list[int] | None:
        """Return the order in which the planes of the grid hold the axes, if they do."""
        each = zip(_axes_of_grid(local, self.basis), local.found.dims, strict=True)
        axes = [axis for axis, length in each if length > 1]
        if None in axes or local.found.margin:
            return None
        channels = [k for k in range(len(self.basis.dims)) if k not in axes]
        return channels + [axis or 0 for axis in axes]


def _in_smaller_basis(spectrum: Spectrum, basis: Basis) -> Spectrum:
    """Drop the negative frequencies of the axis that has become the last periodic one."""
    values = spectrum.eigenvalues
    if isinstance(values, np.ndarray):
        values = values[*map(slice, basis.shape)]
    return spectrum._replace(eigenvalues=values)
