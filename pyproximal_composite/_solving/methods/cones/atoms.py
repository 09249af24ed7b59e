"""A function as a sum of plain ones, with all multiples, shifts and linear terms taken out."""

from typing import NamedTuple

from ...._backends.arrays import Constant, Values
from ...._model.functions.base import Function
from ...._model.functions.calculus import Conjugate, Multiple, Shifted, Stretched, Tilted
from ...._model.functions.parts import cut
from ...._model.functions.stacked import Stacked


class Atom(NamedTuple):
    """``factor * h(scale * c + shift) + Re <slope, c>``, for the entries `where` of a vector.

    ``h`` is the `core`, or its conjugate.
    """

    where: slice
    core: Function
    conjugated: bool = False
    factor: float = 1.0
    scale: Values = 1.0
    shift: Constant = 0.0
    slope: Constant = 0.0

    @property
    def size(self) -> int:
        return int(self.where.stop - self.where.start)

    def after(self, scale: Values, shift: Constant) -> "Atom":
        """Return it at ``scale * c + shift``, but for a constant."""
        scale = cut(scale, self.where)
        shift = self.scale * cut(shift, self.where) + self.shift
        return self._replace(scale=self.scale * scale, shift=shift, slope=self.slope * scale)

    def conjugate(self) -> "Atom":
        scale = 1 / (self.factor * self.scale)
        return self._replace(
            conjugated=not self.conjugated,
            scale=scale,
            shift=-self.slope * scale,
            slope=-self.shift / self.scale,
        )


def _moved(atom: Atom, start: int) -> Atom:
    return atom._replace(where=slice(start + atom.where.start, start + atom.where.stop))


def atoms_of(f: Function, size: int) -> list[Atom]:
    if isinstance(f, Stacked):
        each = zip(f.functions, f.slices, strict=True)
        return [_moved(a, s.start) for own, s in each for a in atoms_of(own, s.stop - s.start)]
    if not isinstance(f, Multiple | Shifted | Stretched | Tilted | Conjugate):
        return [Atom(slice(0, size), f)]
    inside = atoms_of(f.f, size)
    if isinstance(f, Multiple):
        return [a._replace(factor=f.factor * a.factor, slope=f.factor * a.slope) for a in inside]
    if isinstance(f, Shifted):
        return [atom.after(f.scale, f.shift) for atom in inside]
    if isinstance(f, Stretched):
        return [atom.after(f.scales, 0.0) for atom in inside]
    if isinstance(f, Tilted):
        return [atom._replace(slope=atom.slope + cut(f.slope, atom.where)) for atom in inside]
    return [atom.conjugate() for atom in inside]
