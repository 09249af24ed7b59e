r"""
A dated series with gaps
========================

Weekly carbon dioxide at Mauna Loa has gaps, the longest of four months. The record comes with
statsmodels and is in the public domain (C. D. Keeling and T. P. Whorf, Scripps Institution of
Oceanography).
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

from pyproximal_composite import TrendFilter

record = co2.load_pandas().data["co2"]["1958":"1966"]
dates, y = record.index, np.ma.masked_invalid(record)
print(f"{y.mask.sum()} of {y.size} weeks are missing")

# %%
# ``TrendFilter`` takes the dates as they are, and counts in days. Parabolas follow the seasons, and
# straight pieces with a heavy weight give the trend. Both fill the gaps.

seasons = TrendFilter(dates, 300.0, order=3)
fit = seasons.prox(y, 1.0)
trend = TrendFilter(dates, 3e4, order=2).prox(y, 1.0)
print(seasons.result)

# %%
# To see how good such a filling is, we hide three months that were measured.

hidden = (dates >= "1961-04-01") & (dates < "1961-07-01")
guess = seasons.prox(np.ma.masked_where(hidden, y), 1.0)
line = np.interp(np.arange(y.size), np.flatnonzero(~hidden & ~y.mask), y[~hidden].compressed())
for name, values in {"TrendFilter": guess, "a straight line": line}.items():
    print(f"{name:16} misses them by {np.sqrt(np.mean((values - y)[hidden] ** 2)):.2f} ppm (RMS)")

_, axes = plt.subplots(figsize=(10, 4), layout="constrained")
axes.plot(dates, y, ".", color="gray", markersize=4, label="data")
axes.plot(dates, fit, label="order 3")
axes.plot(dates, trend, label="order 2, heavy weight")
axes.plot(dates[y.mask], fit[y.mask], ".", color="C3", label="filled in")
axes.plot(dates[hidden], guess[hidden], color="C2", linewidth=3, label="hidden, then filled in")
axes.set(ylabel="carbon dioxide, ppm")
axes.legend()
plt.show()
