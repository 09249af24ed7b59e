"""Which operators are worth reading as sparse matrices, before a method is chosen."""

import math

from .._model.arrangement import Summand
from .._model.formulation import Block, Formulation
from .._model.memo import Memo
from .._stencil.entrywise import fits_term
from .._stencil.recognition import Scope
from . import costs
from .methods.base import Method, Toolbox
from .options import Options


def _products(form: Formulation, options: Options, norm_is_given: bool) -> float:
    """Return the products that reading may take: about what the general path would."""
    if form.unknowns < costs.PROBED_SMALLEST:
        return 0
    if options.niter is None:
        return costs.PROBING_PRODUCTS
    return min(
        2 * options.niter + costs.NORM_PRODUCTS * (not norm_is_given), costs.PROBING_PRODUCTS
    )


def _is_candidate(block: Block, summand: Summand, form: Formulation) -> bool:
    # Without a quadratic term, the operator of the data takes too few products for reading to pay.
    wanted = form.spec.has_quadratic or not summand.has_data
    return wanted and not block.map.node.traceable and all(map(fits_term, block.parts))


def tools_for(
    form: Formulation, memo: Memo, options: Options, asked: type[Method] | None
) -> Toolbox:
    """Read the matrices that a fast method could use, and return the methods."""
    insists = asked is not None and asked.needs_taps
    scope = Scope(series=True, most_taps=math.inf) if insists else Scope()
    usable = form.on_numpy and form.space.alone and form.model.plain
    if not usable or (asked and asked.is_matrix_free):
        return Toolbox(form, memo, scope)
    # One step solves a term whose rows are orthogonal, and reading it would cost more.
    alone = len(form.blocks) == 1 and form.untilted_g is None and form.spec.uniform_tau
    for block, summand in zip(form.blocks, form.in_blocks, strict=True):
        if _is_candidate(block, summand, form):
            products = _products(form, options, summand.norm is not None)
            block.map.read_sparse(math.inf if insists else products, alone and not insists)
    # Along one axis, Newton steps are faster than a kernel wherever they apply.
    entrywise = form.spec.dtype.kind != "c" and all(part.is_entrywise for part in form.parts)
    return Toolbox(form, memo, scope if entrywise else scope._replace(series=True))
