"""Bad input raises an error that names its cause, and changes neither the operator nor an array."""

import copy

import numpy as np
import pyproximal as pp
import pytest
from numpy.testing import assert_array_equal

from pyproximal_composite import (
    CompositeProx,
    LinearMonotone,
    MonotoneOperator,
    Poisson,
    Quantile,
    SumCompositeProx,
    TotalVariation,
)

pytestmark = pytest.mark.usefixtures("without_kernels")

Y, D = np.array([0.3, 1.5, 0.9, 0.4]), np.diff(np.eye(4), axis=0)
NAN, INF = np.array([0.3, np.nan, 0.9, 0.4]), np.array([0.3, np.inf, 0.9, 0.4])
for array in (Y, D, NAN, INF):
    array.flags.writeable = False
#: So few iterations that the next answer shows the warm start.
SHORT = {"rtol": 0, "niter": 2, "method": "accelerated"}
OPERATORS = {
    "composite": lambda: CompositeProx(pp.L1(0.3), D, **SHORT),
    "without C": lambda: SumCompositeProx(pp.L1(0.3), pp.Euclidean(0.2), **SHORT),
    "TV": lambda: TotalVariation(4, 0.3, **SHORT),
    "multiple": lambda: 2 * CompositeProx(pp.L1(0.3), D, **SHORT),
    "tilted": lambda: CompositeProx(pp.L1(0.3), D, **SHORT) + Y,
    "Poisson": lambda: Poisson(Y),
    "tilted multiple": lambda: 2 * Quantile(Y) + Y,
    "LinearMonotone": lambda: LinearMonotone(D.T @ D),
    "MonotoneOperator": lambda: MonotoneOperator(lambda x, t: x / (1 + t)),
}
BAD_POINTS = [(NAN, "not finite"), (INF, "not finite"), ("abc", "must be a NumPy")]
# Each has the method, its arguments, and what the message must say.
CALLS = [
    *(
        (method, arguments, cause)
        for method in ("prox", "proxdual", "solve", "jacobian")
        for arguments, cause in [
            *(((y, 1.0), cause) for y, cause in BAD_POINTS),
            *(((Y, tau), "tau") for tau in (0, -1.0, np.nan, None, "a", True, 1j, Y[:3])),
        ]
    ),
    *((m, (y,), cause) for m in ("minimize", "choose_tau") for y, cause in BAD_POINTS),
    ("solve", (Y[:0], 1.0), "empty|shape"),
    ("explain", (Y, "a"), "tau"),
    ("choose_tau", (Y, -1.0), "noise"),
    ("choose_weight", (Y,), "PyProximal operator"),
    ("choose_weight", (pp.L2(b=Y), -1.0), "noise"),
    ("__add__", (NAN,), "linear term is not finite"),
    ("__add__", (1.0,), "can be added"),
    *(("__mul__", (weight,), "weight") for weight in (-1.0, np.nan, Y, None)),
    *(("__truediv__", (divisor,), "divisor") for divisor in (0, -1.0, Y, None)),
]


@pytest.mark.parametrize("name", OPERATORS)
def test_a_bad_call_names_its_cause_and_leaves_no_trace(name):
    P, twin = OPERATORS[name](), OPERATORS[name]()
    for method, arguments, cause in CALLS:
        assert_array_equal(P.prox(Y, 1.0), twin.prox(Y, 1.0))
        result, text = getattr(P, "result", None), repr(P)
        with pytest.raises((TypeError, ValueError), match=cause):
            getattr(P, method)(*arguments)
        assert getattr(P, "result", None) is result, (method, arguments)
        assert repr(P) == text
    assert_array_equal(P.prox(Y, 1.0), twin.prox(Y, 1.0))


@pytest.mark.parametrize(
    ("name", "attribute", "value", "cause"),
    [
        ("composite", "rtol", -1.0, "rtol"),
        ("composite", "b", NAN[:3], "b is not finite"),
        ("TV", "sigma", -1.0, "sigma"),
        ("multiple", "sigma", -1.0, "weight"),
        ("multiple", "f", Y, "f must be"),
        ("tilted", "v", NAN, "linear term"),
        ("tilted", "v", Y[:3], "linear term"),
        ("Poisson", "counts", -Y, "counts"),
        ("LinearMonotone", "A", -np.eye(4), "not monotone"),
    ],
)
def test_a_bad_attribute_is_named_and_can_be_mended(name, attribute, value, cause):
    P = OPERATORS[name]()
    expected, good = copy.deepcopy(P).prox(Y, 1.0), getattr(P, attribute)

    def assign_and_call():
        setattr(P, attribute, value)
        P.prox(Y, 1.0)

    with pytest.raises((TypeError, ValueError), match=cause):
        assign_and_call()
    setattr(P, attribute, good)
    assert_array_equal(P.prox(Y, 1.0), expected)


@pytest.mark.parametrize("misfit", [Poisson, Quantile])
def test_an_entry_without_data_may_be_nan(misfit):
    x = misfit(np.ma.masked_invalid(NAN)).prox(NAN, 1.0)
    assert_array_equal(np.isnan(x), np.isnan(NAN))
