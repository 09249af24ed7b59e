"""An operator on ``x``, as one on a longer vector that also holds auxiliary unknowns."""

import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, Namespace, namespace
from .algebra import Combination, Product
from .coefficients import NotLocal
from .nodes import Node
from .taps import Traced


class Lifted(Combination):
    """The sum of `parts`, each on its own run of entries from `starts`, in a vector of `size`."""

    def __init__(self, size: int, parts: list[Node], starts: list[int]) -> None:
        super().__init__((parts[0].shape[0], size), *parts)
        self._columns = [slice(s, s + p.shape[1]) for p, s in zip(parts, starts, strict=True)]

    def forward(self, x: Array) -> Array:
        first, *others = (p.forward(x[s]) for p, s in zip(self.parts, self._columns, strict=True))
        return sum(others, first)

    def _gaps(self) -> list[int]:
        """Return the number of entries between each part's columns and the next one's."""
        starts = [where.start for where in self._columns[1:]] + [self.shape[1]]
        return [start - where.stop for where, start in zip(self._columns, starts, strict=True)]

    def adjoint(self, v: Array) -> Array:
        xp = namespace(v)
        runs = []
        for part, gap in zip(self.parts, self._gaps(), strict=True):
            back = part.adjoint(v)
            runs += [back, xp.zeros(gap, back.dtype)]
        return xp.concatenate(runs)

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        if adjoint:
            raise NotLocal
        each = zip(self.parts, self._columns, strict=True)
        traced = (part.trace(vector.between(s.start, s.stop), False) for part, s in each)
        return vector.summed(item for part in traced for item in part.fields.items())

    def padding(self, xp: Namespace) -> Array:
        return self.parts[0].padding(xp)

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        runs = []
        for matrix, gap in zip(matrices, self._gaps(), strict=True):
            runs += [sp.csr_array(matrix), sp.csr_array((self.shape[0], gap))]
        return sp.hstack(runs, format="csr")


def lifted(size: int, node: Node, auxiliary: Node | None, start: int) -> Node:
    """Return `node` of the first entries, plus `auxiliary` of those from `start` on."""
    if auxiliary is None:
        return node if node.shape[1] == size else Lifted(size, [node], [0])
    match node, auxiliary:
        case Product(parts=(outer, inner)), Product(parts=(other, rest)) if outer is other:
            # A factor that both have is applied once.
            return Product(outer, lifted(size, inner, rest, start))
    return Lifted(size, [node, auxiliary], [0, start])
