"""PyProximal's convex sets. Many of its projections are approximate, so we use our own."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
import pyproximal as pp
import scipy.sparse as sp

from ..._backends.arrays import VectorMap, is_complex, namespace
from ..._backends.transfer import to_numpy
from ..._model.functions import norms, sets
from ..._model.functions.opaque import Projection
from ..._model.linear.nodes import Stored
from ..._model.model import Piece
from ..inputs import anywhere, entries
from .examples import VECTOR, WEIGHTS, class_of, matrix
from .reader import Site, reads, reads_like


@reads(lambda: pp.Box(-WEIGHTS, 0.3))
def _box(f: pp.Box, site: Site) -> list[Piece]:
    lower = entries(
        f.lower,
        site.size,
        f"lower of {site.label}",
        infinite=True,
        frame=site.frame,
        padding=-math.inf,
    )
    upper = entries(
        f.upper,
        site.size,
        f"upper of {site.label}",
        infinite=True,
        frame=site.frame,
        padding=math.inf,
    )
    if is_complex(lower) or is_complex(upper):
        raise ValueError(f"the bounds of {site.label} must be real")
    if anywhere((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ValueError(f"{site.label} is empty, so infeasible: lower must not exceed upper")
    return [Piece(sets.Interval(lower, upper))]


def _radius(f: pp.ProxOperator, site: Site) -> float:
    radius = site.number(f.radius, "radius")
    if radius < 0:
        raise ValueError(f"{site.label} is empty, so infeasible: its radius is negative")
    return radius


@reads(lambda: pp.EuclideanBall(VECTOR, 0.9))
def _ball(f: pp.EuclideanBall, site: Site) -> list[Piece]:
    return [Piece(site.centred(sets.Ball(_radius(f, site)), f.center, "center"))]


@reads(lambda: pp.L1Ball(6, 2.0, xtol=1e-10))
def _l1_ball(f: pp.L1Ball, site: Site) -> list[Piece]:
    site.shape([f.n])
    return [Piece(sets.CrossPolytope(_radius(f, site)))]


@reads(lambda: pp.NuclearBall((2, 3), 3.0, xtol=1e-10))
def _nuclear_ball(f: pp.NuclearBall, site: Site) -> list[Piece]:
    return [Piece(norms.Spectral(site.shape(f.dims), sets.CrossPolytope(_radius(f, site))))]


@reads(lambda: pp.Simplex(6, 2.0), lambda: pp.Simplex(6, 2.0, (2, 3), 0))
def _simplex(f: pp.ProxOperator, site: Site) -> list[Piece]:
    shape = site.shape((1, f.n) if f.dims is None else f.dims)
    return [Piece(sets.Simplices(_radius(f, site), shape, 1 if f.dims is None else f.axis % 2))]


def _read_other_engines() -> None:
    """Find the other classes that `Simplex` returns. Asking it for a missing engine would warn."""
    for plain in class_of(lambda: pp.Simplex(2, 1.0)):
        subclasses: list[type] = plain.__subclasses__()
        for engine in subclasses:
            if engine.__module__ == plain.__module__:
                reads_like(engine, plain)


_read_other_engines()


@reads(lambda: pp.HalfSpace(VECTOR, 0.9))
def _half_space(f: pp.HalfSpace, site: Site) -> list[Piece]:
    normal = site.entries(f.w, "w")
    if is_complex(normal) or not anywhere(normal != 0):
        raise ValueError(f"w of {site.label} must be real and not zero")
    normal = normal * namespace(normal).ones(site.size)
    return [Piece(sets.HalfSpace(normal, site.number(f.b, "b")))]


@reads(lambda: pp.Hankel((2, 3)))
def _hankel(f: pp.Hankel, site: Site) -> list[Piece]:
    site.shape(f.dim)
    return [Piece(sets.Subspace(lambda a: namespace(a).asarray(f.prox(to_numpy(a), 1.0))))]


@reads(lambda: pp.AffineSet(matrix([VECTOR]), WEIGHTS[:1], 5))
def _affine_set(f: pp.AffineSet, site: Site) -> list[Piece]:
    node = site.operator(f.Op)
    return [Piece(site.centred(sets.Interval(0.0, 0.0), f.b, "b", node.shape[0]), node)]


@reads(lambda: pp.Intersection(2, 3, 0.9))
def _intersection(f: pp.Intersection, site: Site) -> list[Piece]:
    site.shape([f.k, f.n])
    if f.k < 2:
        return [Piece(sets.Interval(-math.inf, math.inf))]
    first, second = np.array(list(combinations(range(f.k), 2))).T
    differences = np.eye(f.k)[first] - np.eye(f.k)[second]
    limits = site.weight(np.repeat(f.sigma[first, second], f.n), "sigma", first.size * f.n)
    node = Stored(sp.kron(sp.csr_array(differences), sp.eye_array(f.n), format="csr"))
    return [Piece(sets.Interval(-limits, limits), node)]


@reads(lambda: pp.GenericIntersectionProx([lambda x: x.clip(-1, 9), lambda x: x.clip(-9, 1)]))
def _projections(f: pp.GenericIntersectionProx, site: Site) -> list[Piece]:
    def onto(project: VectorMap) -> Piece:
        return Piece(Projection(lambda a, _: project(a), site.label))

    return [onto(project) for project in f.projections]
