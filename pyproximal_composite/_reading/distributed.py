"""pylops-mpi's operators and proxes, read as their serial kin are. Importing this imports MPI."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pylops_mpi
import pyproximal
from pylops_mpi import proximal

from pyproximal_composite._model.linear.nodes import Difference, Stencil
from pyproximal_composite._model.model import Piece

from .functions.catalogue import CATALOGUE
from .functions.reader import Reader, register
from .functions.wrappers import WRAPPERS
from .operators import Leaf


def _differences(operator: Any) -> list[Difference] | None:
    if type(operator).__name__ in ("_ScaledLinearOperator", "_ScaledStackedLinearOperator"):
        inner, factor = _differences(operator.args[0]), operator.args[1]
        if inner is None or np.iscomplexobj(factor):
            return None
        return [d._replace(coefficient=d.coefficient * float(factor)) for d in inner]
    if type(operator) is pylops_mpi.MPIGradient:
        across, *others = operator.Op.ops
        parts = [across, *(block.ops[0] for block in others)]
    elif type(operator) is pylops_mpi.MPIFirstDerivative:
        parts = [operator]
    else:
        return None
    schemes = [part._hmatvec.__name__ for part in parts]
    if any("centered" in scheme for scheme in schemes):
        return None
    return [
        Difference(axis, "forward" in schemes[axis], 1 / part.sampling, int(operator.dims[axis]))
        for axis, part in enumerate(parts)
    ]


def global_stencil(operator: Any) -> Stencil | None:
    differences = _differences(operator)
    if differences is None:
        return None
    return Stencil(tuple(map(int, operator.dims)), tuple(differences))


def gives_stack(operator: Any) -> bool:
    return isinstance(operator, pylops_mpi.MPIStackedLinearOperator)


class LocalView:
    """A distributed operator that takes and gives this rank's flat entries."""

    def __init__(self, operator: Any, domain: Any, codomain: Any) -> None:
        self._operator, self._domain, self._codomain = operator, domain, codomain
        self.shape, self.dtype = (codomain.size, domain.size), operator.dtype
        self.clinear = getattr(operator, "clinear", True)

    def _promoted(self, x: np.ndarray) -> np.ndarray:
        # Distributed arithmetic keeps the left operand's dtype, and would drop imaginary parts.
        return x.astype(np.result_type(x, self.dtype), copy=False)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return self._codomain.flatten(self._operator.matvec(self._domain.build(self._promoted(x))))

    def rmatvec(self, v: np.ndarray) -> np.ndarray:
        return self._domain.flatten(self._operator.rmatvec(self._codomain.build(self._promoted(v))))


class DistributedLeaf(Leaf):
    def __init__(self, operator: Any, domain: Any, codomain: Any, stencil: Stencil | None) -> None:
        super().__init__(LocalView(operator, domain, codomain))
        self._signature = (id(operator), domain.size, stencil)
        self._stencil = stencil

    def signature(self) -> Hashable:
        return self._signature

    def stencil(self) -> Stencil | None:
        return self._stencil


def _separable(reader: Reader, f: Any, size: int, label: str) -> list[Piece]:
    return reader.read(f.proxop, size, label)


def _register_proxes() -> None:
    serial = pyproximal.L1()
    sample = proximal.MPIProxOperator(serial)
    register(proximal.MPIProxOperator, _separable)
    register(proximal.MPIL21, CATALOGUE[pyproximal.L21])
    register(proximal.MPIL2, CATALOGUE[pyproximal.L2])
    register(type(sample.postcomposition(1.0)), WRAPPERS[type(serial.postcomposition(1.0))])
    register(type(sample.precomposition(1.0, 0.0)), WRAPPERS[type(serial.precomposition(1.0, 0.0))])


_register_proxes()
