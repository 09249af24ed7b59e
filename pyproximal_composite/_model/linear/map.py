"""An operator bound to a kind of input, with the facts that are found once."""

import copy
import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import (
    Array,
    DType,
    Matrix,
    Namespace,
    Shape,
    complex_dtype,
    epsilon,
    is_complex,
)
from ..._backends.space import Space
from .basis import Basis
from .coefficients import SHORT, NotLocal
from .combs import FEWEST_PRODUCTS, read_by_combs
from .gram import Gram, GramReader
from .nodes import Node, Stored
from .probing import DEFECT_LIMIT, Probes, estimate_spectrum
from .saved_product import SavedProduct
from .taps import Traced, evaluate, is_difference, squared_norm_bound

NOT_FINITE = "returned values that are not finite (NaN or inf)"
#: A row counts as small if it is this much shorter than the typical row.
_SMALL_ROW = 1e-3
#: Up to this many rows, one more product costs next to nothing.
_ALWAYS_CONFIRMED = 2**13


def canonical(matrix: Matrix) -> Matrix:
    """Return a sparse matrix with sorted entries and no zeros. The given one stays as it is."""
    matrix = sp.csr_array(matrix)
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


class LinearMap:
    """The products of `node` on vectors of the library `xp`, in the precision of `dtype`.

    Over a real domain the adjoint is the real part of the complex one. The probes wait
    for `examine`, so that methods which read the structure never pay for them.

    Attributes
    ----------
    precision : float
        The relative rounding error of a product, as measured.
    norm : float
        An estimate of the operator norm from above.
    smallest : float
        A lower bound on the square root of the eigenvalues of ``C C'``; 0 if none is known.
    row_gains : array or None
        Factors that lift rows far shorter than the rest into view; None if there are none.
    tight : bool
        Whether ``C C'`` is a positive multiple of the identity.
    sparse : sparse matrix or None
        What `read_sparse` has found. It has neither stored zeros nor duplicates.
    gram : Gram or None
        What `read_gram` has found.
    revision : int
        How often these facts were found to be out of date.
    """

    def __init__(
        self,
        node: Node,
        xp: Namespace,
        dtype: DType,
        space: Space,
        name: str,
        complex_range: bool = False,
        norm: float | None = None,
        check_adjoint: bool = True,
        quick_norm: bool = False,
    ) -> None:
        self.node = node
        self.stencil = node.stencil()
        self.name = name
        self.domain = space
        self.range = node.range_space or space
        self.xp = xp
        self.dtype = dtype
        self.check_adjoint = check_adjoint
        self.range_dtype = self._least_range = complex_dtype(dtype) if complex_range else dtype
        self.precision = epsilon(dtype)
        self.norm = self.smallest = 0.0
        self.tight = False
        self.revision = 0
        self.row_gains: Array | None = None
        self._given_norm = norm
        #: A minimisation has no proof that needs `smallest`, so it ends that search sooner.
        self._quick_norm = quick_norm
        # The node may be older than this map, and nothing has checked it since.
        self._forget()

    def _forget(self) -> None:
        """Drop all that was read from the operator. `examine` then replaces the other facts."""
        self.node.forget()
        self._use(self.node)
        self._examined = False
        self.sparse: Matrix = None
        #: The most products that `read_sparse` has been allowed so far.
        self._allowed = 0.0
        self.gram: Gram | None = None
        self._sought_gram = False
        self._taps: dict[Hashable, tuple[Traced, float] | None] = {}
        self._norm_of_taps: float | None = None
        self._saved: SavedProduct | None = None
        #: An adjoint product that the next forward product must pass the dot test with.
        self._pending: SavedProduct | None = None

    @cached_property
    def matrix(self) -> Matrix | None:
        return self._products.matrix()

    def read_sparse(self, products: float, unless_tight: bool) -> None:
        """Look for a sparse matrix, with up to so many `products`. For NumPy on one process."""
        node = self.node
        if self.sparse is not None or products <= self._allowed:
            return
        self._allowed = products
        if node.explicit and node.has_dense_part:
            return
        if node.explicit:
            self.sparse = canonical(self.matrix) if sp.issparse(self.matrix) else None
        elif products >= FEWEST_PRODUCTS and (
            reading := read_by_combs(node, self.dtype, products, unless_tight)
        ):
            self.sparse = reading.matrix
            self._use(Stored(reading.matrix))
            self._saved = reading.saved
            self._pending = None
        if self.sparse is not None and is_complex(self.sparse) and self.sparse.data.imag.any():
            self.range_dtype = complex_dtype(self.dtype)

    def read_gram(self, shapes: list[Shape], most_columns: int, basis: Basis | None) -> None:
        """Look for a basis that diagonalises ``C'C``, or try the given one. For NumPy alone.

        What it finds spares `examine`, as far as a least-squares term needs that.
        """
        if self._sought_gram:
            return
        self._sought_gram = True
        probes = Probes(self.xp)
        rows, columns = self.node.shape
        x = probes.draw(columns, self.dtype, self.domain)
        image = self._fit_range(self._products.forward(x))
        try:
            output = self.adjoint(image).copy()
        except (NotImplementedError, AttributeError):
            # `examine` names the cause.
            return
        if not (self.domain.finite(output) and output.any()):
            return
        reader = GramReader(lambda z: self.adjoint(self.forward(z)), x, output)
        gram = reader.in_basis(basis) if basis else reader.read(shapes, most_columns)
        if gram is None:
            return
        v = probes.draw(rows, self.range_dtype, self.range)
        self.precision = max(epsilon(self.dtype), self._adjoint_defect(x, image, v))
        self.norm = math.sqrt(float(gram.eigenvalues.max()) + gram.error)
        self.gram = gram
        self._examined = True

    def _use(self, products: Node) -> None:
        """Take the products with this node. A matrix that was read stands in for the user's."""
        self._products = products
        vars(self).pop("matrix", None)

    @property
    def state(self) -> "tuple[LinearMap, int]":
        """A key for what is derived from the operator as it is now."""
        return self, self.revision

    @cached_property
    def may_be_tight(self) -> bool:
        """Test `tight` cheaply, which spares most matrices the estimate of their norm."""
        rows, columns = self.node.shape
        if self.stencil is not None or self.range.sum(rows) > self.domain.sum(columns):
            return False
        if not self.node.explicit:
            return True
        v = self.xp.cos(self.xp.arange(rows) * 2.4) + 0.5
        image = self.node.forward(self.node.adjoint(v))
        return self.range.dot(v, image) > 0.9999 * self.range.norm(v) * self.range.norm(image)

    @property
    def only_differences(self) -> bool:
        """Whether each row is known to be zero, or a multiple of the difference of two entries."""
        if self.stencil is not None:
            return True
        for found in filter(None, self._taps.values()):
            return all(map(is_difference, found[0].fields.values()))
        matrix: Matrix = self.matrix if self._products.explicit else None
        if not sp.issparse(matrix):
            return False
        return bool((matrix != 0).sum(axis=1).max() <= 2 and not matrix.sum(axis=1).any())

    def taps(self, x: Traced, key: Hashable) -> tuple[Traced, float]:
        """Return the taps on the channels `x` and a bound on ``norm^2``, or raise `NotLocal`.

        They are kept under `key` until the operator changes.
        """
        if key not in self._taps:
            self._taps[key] = None
            vector = self.node.trace(x, adjoint=False)
            bound = squared_norm_bound(vector)
            if math.isfinite(bound) and self._confirms(x, vector):
                self._taps[key] = vector, bound
                if any(is_complex(c) and c.imag.any() for c in vector.all_coefficients()):
                    self.range_dtype = complex_dtype(self.dtype)
        if (found := self._taps[key]) is None:
            raise NotLocal
        return found

    def _confirms(self, x: Traced, vector: Traced) -> bool:
        """Compare the taps with the whole product, where that is cheap or needed anyway.

        Those of each part were confirmed when it was read.
        """
        if not self.domain.alone or (self.node.explicit and self.node.shape[0] > _ALWAYS_CONFIRMED):
            return True
        probe = Probes(self.xp).draw(self.node.shape[1], np.dtype(float), self.domain)
        image = self.node.forward(probe).copy()
        if not self.node.explicit and self._saved is None:
            self._saved = SavedProduct(self.node.forward, probe, image, self.range)
        if self.node.shape[0] > _ALWAYS_CONFIRMED:
            return True
        channels = [place.view(probe, x.dims) for place in x.fields]
        fields = vector.fields.items()
        errors = (
            abs(evaluate(f, channels) - place.view(image, x.dims)).max() for place, f in fields
        )
        return bool(max(errors, default=0) <= DEFECT_LIMIT * abs(image).max())

    def set_norm_from_taps(self, vector: Traced, squared_norm: float) -> None:
        """Take over what the taps tell, which spares `examine` most or all of its products."""
        values = vector.all_coefficients()
        if self._examined:
            return
        self._norm_of_taps = math.sqrt(squared_norm)
        # If the rows are all alike, none is small.
        sizes = [abs(c[c != 0]) for c in values if max(c.shape) <= SHORT and c.any()]
        alike = len(sizes) == len(values) and all(
            s.min() > _SMALL_ROW * self._norm_of_taps for s in sizes
        )
        if alike:
            self.norm = self._norm_of_taps
            self._examined = True

    def _conform(self, output: Array, dtype: DType) -> Array:
        if output.dtype == dtype and isinstance(output, self.xp.ndarray):
            return output
        return self.xp.asarray(output if dtype.kind == "c" else output.real, dtype=dtype)

    def _fit_range(self, image: Array) -> Array:
        """Make the range complex if this product needs that, and return a copy of it there."""
        if self.range.any(is_complex(image) and image.imag.any()):
            self.range_dtype = complex_dtype(self.dtype)
        return self._conform(image, self.range_dtype).copy()

    def forward(self, x: Array) -> Array:
        image = self._products.forward(x)
        if self._pending is not None:
            image = self._check_forward(self._pending, x, image)
        return self._conform(image, self.range_dtype)

    def adjoint(self, v: Array) -> Array:
        return self._conform(self._products.adjoint(v), self.dtype)

    def prepared(self) -> "LinearMap":
        """Return a copy for many products within one call."""
        if self._pending is not None:
            self.forward(Probes(self.xp).draw(self.node.shape[1], self.dtype, self.domain))
        other = copy.copy(self)
        if self.xp.ndarray is np.ndarray:
            other.node = other._products = self._products.prepared()
        return other

    def zeros(self) -> Array:
        return self.xp.zeros(self.node.shape[0], self.range_dtype)

    def not_finite(self) -> ValueError:
        return ValueError(f"the operator {self.name} {NOT_FINITE}")

    def examine(self) -> None:
        """Find the field of the range, the precision and the norm; check the adjoint."""
        if self._examined:
            return
        self.norm = 0.0
        self.smallest = 0.0
        self.tight = False
        self.range_dtype = self._least_range
        probes = Probes(self.xp)
        rows, columns = self.node.shape
        first, second = (probes.draw(columns, self.dtype, self.domain) for _ in range(2))
        image = self._products.forward(first)
        may_be_complex = self.range.any(is_complex(image))
        images = [self._fit_range(image), self.forward(second).copy()]
        if not all(self.range.finite(image) for image in images):
            raise self.not_finite()
        defect = self._linearity_defect(first, second, images)
        for x, image in zip((first, second), images, strict=True):
            v = probes.draw(rows, self.range_dtype, self.range)
            defect = max(defect, self._adjoint_defect(x, image, v))
        self.precision = max(epsilon(self.dtype), defect)
        if self.stencil is not None:
            self.norm = self.stencil.norm
        elif self._norm_of_taps is not None:
            self.norm = self._norm_of_taps
        elif self._given_norm is not None:
            # A bound that the probe already contradicts is of no use.
            self.norm = self._given_norm
            if self.range.norm(images[0]) > 1.001 * self.norm * self.domain.norm(first):
                self.estimate_norm(v)
        else:
            self.estimate_norm(v)
        self._find_small_rows(images)
        if not self._products.explicit:
            # The adjoint may drop an imaginary part, and an unmatched one says nothing of C.
            if may_be_complex or not self.check_adjoint:
                self._saved = SavedProduct(self.node.forward, first, images[0], self.range)
            else:
                back = self.node.adjoint(v).copy()
                self._saved = SavedProduct(self.node.adjoint, v, back, self.domain)
        self._examined = True

    def _examine_again(self) -> None:
        self._forget()
        self.revision += 1
        self.examine()

    def recheck(self) -> int:
        """Bring what was found earlier up to date, by one product. Return the `revision`."""
        if self.gram and not self._products.explicit:
            return self._recheck_gram(self.gram)
        saved = self._saved
        if saved is None:
            return self.revision
        change = saved.change()
        if not math.isfinite(change):
            raise self.not_finite()
        if change > saved.rounding(self.precision):
            self._examine_again()
        elif saved.product == self.node.adjoint:
            self._pending = saved
        return self.revision

    def _recheck_gram(self, gram: Gram) -> int:
        """A product that was saved would take more memory than the eigenvalues do."""
        x = Probes(self.xp).draw(self.node.shape[1], self.dtype, self.domain)
        image = self.node.forward(x)
        is_wider = self.range_dtype.kind != "c" and is_complex(image) and image.imag.any()
        if is_wider or not gram.gives(x, self.adjoint(self._conform(image, self.range_dtype))):
            self._examine_again()
        return self.revision

    def _check_forward(self, saved: SavedProduct, x: Array, image: Array) -> Array:
        """Catch a change that left the adjoint as it was, by a product that was needed anyway."""
        size = self.domain.norm(x) / math.sqrt(self.domain.sum(x.size))
        if not size:
            return image
        self._pending = None
        mismatch = abs(self.range.dot(image, saved.probe) - self.domain.dot(x, saved.output))
        typical = self.range.norm(image) + size * self.domain.norm(saved.output)
        before = self.range_dtype
        widened = self.range.any(is_complex(image) and before.kind != "c")
        if widened or mismatch > DEFECT_LIMIT * typical:
            image = image.copy()
            self._examine_again()
            if self.range_dtype != before:
                raise ValueError(
                    f"the operator {self.name} has become complex while its adjoint stayed the "
                    "same. The change is now taken into account, so call again"
                )
        return image

    def _find_small_rows(self, images: list[Array]) -> None:
        """Find the short rows. Each row scales a random input by about its own length."""
        lengths = self.xp.maximum(abs(images[0]), abs(images[1]))
        small = _SMALL_ROW * self.range.norm(lengths) / math.sqrt(self.range.sum(lengths.size))
        self.row_gains = None
        if self.stencil is None and self.range.any(((lengths < small) & (lengths > 0)).any()):
            gains = small / self.xp.clip(lengths, small * math.sqrt(self.precision), small)
            self.row_gains = self.xp.where(lengths > 0, gains, 1)

    def _linearity_defect(self, first: Array, second: Array, images: list[Array]) -> float:
        mismatch = self.forward(first + 0.7 * second) - (images[0] + 0.7 * images[1])
        if not self.range.finite(mismatch):
            raise self.not_finite()
        size = self.range.norm(images[0]) + self.range.norm(images[1])
        defect = self.range.norm(mismatch) / size if size else 0.0
        if defect > DEFECT_LIMIT:
            raise ValueError(f"the operator {self.name} is not linear (defect {defect:.1e})")
        return defect

    def _adjoint_defect(self, x: Array, image: Array, v: Array) -> float:
        try:
            back = self.adjoint(v)
        except (NotImplementedError, AttributeError) as error:
            raise ValueError(f"the operator {self.name} has no adjoint (rmatvec)") from error
        if not self.domain.finite(back):
            raise self.not_finite()
        if not self.check_adjoint:
            return 0.0
        # The two inner products may be near 0, so we scale by their typical size.
        typical = self.range.norm(image) + self.domain.norm(back)
        mismatch = abs(self.range.dot(image, v) - self.domain.dot(x, back))
        defect = mismatch / typical if typical else 0.0
        if defect > DEFECT_LIMIT:
            raise ValueError(
                f"the adjoint of {self.name} does not match its forward product (dot test defect "
                f"{defect:.1e}). Correct rmatvec, or pass check_adjoint=False to the "
                "outermost operator, to go on without a certificate"
            )
        return defect

    def estimate_norm(self, start: Array) -> None:
        fast = self.prepared()
        smallest, largest, self.tight = estimate_spectrum(
            lambda v: fast.forward(fast.adjoint(v)),
            start,
            self.range,
            self.precision,
            self._quick_norm,
        )
        if math.isnan(largest):
            raise self.not_finite()
        self.norm = max(self.norm, math.sqrt(largest))
        self.smallest = math.sqrt(smallest) if self.check_adjoint else 0.0

    def back_off(self, direction: Array) -> bool:
        """Raise `norm` if `direction` shows it to be too low, and say whether it did."""
        squared = self.range.dot(direction, direction)
        if not 0 < squared < math.inf or self.stencil is not None:
            return False
        gain = self.range.dot(direction, self.forward(self.adjoint(direction))) / squared
        if not gain > 1.01 * self.norm**2:
            return False
        self.estimate_norm(direction)
        self.smallest = 0.0
        self.tight = False
        self.revision = self.revision + 1
        return True
