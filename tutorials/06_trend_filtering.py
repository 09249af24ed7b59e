r"""
Trend filtering and change points
=================================

Penalising the :math:`k`-th difference of a series,

.. math:: \min_x \; \frac{1}{2} \|x - y\|^2 + \sigma \|D_k x\|_1,

fits a piecewise polynomial of degree :math:`k - 1` and finds its break points. Both series come
with statsmodels and are in the public domain: the yearly flow of the Nile at Aswan (analysed by
Cobb, 1978), and the real GDP of the United States (from FRED, compiled by Skipper Seabold).
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata, nile

from pyproximal_composite import TrendFilter

# %%
# A change of level
# -----------------
# First differences give a piecewise constant fit, which is solved exactly in one pass.

river = nile.load_pandas().data
years, flow = river["year"].to_numpy(), river["volume"].to_numpy()
steps = TrendFilter(years, 1000.0, order=1)
level = steps.prox(flow, 1.0)
print(steps.result)
print("the flow changes after", years[np.flatnonzero(np.diff(level))].astype(int))

_, axes = plt.subplots(figsize=(9, 3), layout="constrained")
axes.plot(years, flow, ".", color="gray")
axes.plot(years, level, drawstyle="steps-mid", linewidth=2)
axes.set(title="Flow of the Nile", xlabel="year", ylabel="10⁸ m³")

# %%
# Changes of slope
# ----------------
# Second differences are too ill-conditioned for first-order methods, so Newton steps are chosen.
# The fit can bend only where the dual reaches the weight, which marks the kinks without a
# threshold on the second difference.

economy = macrodata.load_pandas().data
time = (economy["year"] + (economy["quarter"] - 1) / 4).to_numpy()
output = 100 * np.log(economy["realgdp"].to_numpy())

weight = 300.0
slopes = TrendFilter(output.size, weight, order=2)
trend = slopes.prox(output, 1.0)
kinks = np.pad(np.isclose(np.abs(slopes.result.dual), weight, rtol=1e-9), 1)
print(slopes.result)
print(f"{kinks.sum()} kinks; GDP stays within {np.std(output - trend):.1f}% (RMS) of the trend")

_, (upper, lower) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
upper.plot(time, output, color="gray", label="data")
upper.plot(time, trend, label="trend")
upper.plot(time[kinks], trend[kinks], "o", label="kinks")
upper.set(title="Real GDP of the United States", ylabel="100 log GDP")
upper.legend()
lower.plot(time[1:], 4 * np.diff(trend), drawstyle="steps-pre")
lower.set(xlabel="year", ylabel="trend growth, % a year")
plt.show()
