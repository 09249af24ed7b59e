"""Each row of the manual's table of other tools: both calls, as the manual prints them."""

import re
from pathlib import Path
from unittest import mock

import numpy as np
import pyproximal
import pytest
from oracles import norm
from skimage.restoration import denoise_tv_chambolle

from pyproximal_composite import TotalVariation, TrendFilter

PAGE = Path(__file__).parents[2] / "docs" / "choosing.md"
ROWS = re.findall(r"\| (\S+) \| `(.*)` \| `(.*)` \|", PAGE.read_text()) if PAGE.exists() else []


@pytest.mark.parametrize(("tool", "theirs", "ours"), [row for row in ROWS if row[0] != "CIL"])
def test_both_calls_solve_the_same_problem(tool, theirs, ours, rng):
    y = rng.standard_normal(30 if "1d" in theirs else (5, 6, 3) if "channel" in theirs else (5, 6))
    names = {"y": y, "w": 0.3, "edge_weights": rng.random(29), "np": np}
    names |= vars(pytest.importorskip("prox_tv")) if tool == "prox_tv" else {}
    names |= {
        "pyproximal": mock.Mock(TV=lambda *a: pyproximal.TV(*a, niter=2000, rtol=0)),
        "denoise_tv_chambolle": lambda *a, **k: denoise_tv_chambolle(*a, 0, 5000, **k),
    }
    x = eval(ours, names | {"TV": TotalVariation, "TrendFilter": TrendFilter}).prox(y, 1.0)
    assert norm(eval(theirs, names).ravel() - x.ravel()) < 2e-3 * norm(y - x)
