r"""
Your own operator and your own function
=======================================

:math:`C` needs only two functions, and :math:`f` only a prox. The photograph is scikit-image's
"camera" (CC0, Lav Varshney), and the sunspot numbers come with statsmodels (from the U.S.
National Geophysical Data Center, public domain).
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from panels import compare
from skimage.data import camera
from statsmodels.datasets import sunspots

from pyproximal_composite import CompositeProx

clean = camera()[60:252, 170:362] / 255
noisy = clean + 0.08 * np.random.default_rng(0).standard_normal(clean.shape)

# %%
# A redundant transform
# ---------------------
# This one takes differences in four directions at two distances, so it has eight outputs for
# each pixel, and no closed form applies. Its norm is estimated for you, and a mistake in the
# adjoint would raise an error.

shifts = [(s * i, s * j) for s in (1, 2) for i, j in [(0, 1), (1, 0), (1, 1), (1, -1)]]


def analyse(x):
    x = x.reshape(clean.shape)
    return np.ravel([(np.roll(x, s, (0, 1)) - x) / np.hypot(*s) for s in shifts])


def synthesise(v):
    bands = zip(v.reshape(-1, *clean.shape), np.array(shifts), strict=True)
    return sum((np.roll(band, -s, (0, 1)) - band) / np.hypot(*s) for band, s in bands).ravel()


C = pylops.FunctionOperator(analyse, synthesise, len(shifts) * clean.size, clean.size)

# %%
# A function of your own
# ----------------------
# The elastic net, :math:`f(c) = a \|c\|_1 + b \|c\|^2 / 2`. The package cannot know whether a
# prox that it has never seen is exact, so it claims no bound unless you vouch for it with
# ``exact_prox = True``.


class ElasticNet(pyproximal.ProxOperator):
    exact_prox = True

    def __init__(self, a, b):
        super().__init__()
        self.a, self.b = a, b

    def __call__(self, c):
        return self.a * np.abs(c).sum() + self.b * (c @ c) / 2

    def prox(self, c, tau):
        return (c - np.clip(c, -tau * self.a, tau * self.a)) / (1 + tau * self.b)


P = CompositeProx(ElasticNet(0.015, 0.005), C)
denoised = P.prox(noisy, 1.0)
print(P.result)

compare(clean, {"data": noisy, "denoised": denoised})

# %%
# Projection on a polyhedron
# --------------------------
# With a ``Box`` as :math:`f`, the prox is the projection on :math:`l \le Cx \le u`. Here it gives
# the nearest series that rises by at most 12 and falls by at most 8 in a year.

record = sunspots.load_pandas().data[-110:]
years, counts = record["YEAR"].to_numpy(), record["SUNACTIVITY"].to_numpy()
D = pylops.FirstDerivative(counts.size, kind="forward")
rate_limit = CompositeProx(pyproximal.Box(-8.0, 12.0), D)
limited = rate_limit.prox(counts, 1.0)
print(f"feasible before: {rate_limit(counts)}, after: {rate_limit(limited)}")
print(f"yearly changes from {np.diff(limited).min():.6f} to {np.diff(limited).max():.6f}")

_, axes = plt.subplots(figsize=(9, 3), layout="constrained")
axes.plot(years, counts, color="gray", label="sunspots")
axes.plot(years, limited, linewidth=2, label="projection")
axes.set_xlabel("year")
axes.legend()
plt.show()
