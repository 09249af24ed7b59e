r"""
Sparse-view CT
==============

Twenty-four projections are too few for least squares. Total variation and non-negativity fill
in what is missing:

.. math:: \min_{x \ge 0} \; \frac{1}{2} \|Rx - d\|^2 + \sigma\, \mathrm{TV}(x).

The object is the phantom of Shepp and Logan (1974) from scikit-image; the projections are
simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from panels import compare
from pyproximal.optimization.primal import ProximalGradient
from scipy.sparse.linalg import lsqr
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from pyproximal_composite import TotalVariation

n, views, bins = 128, 24, 184
phantom = resize(shepp_logan_phantom(), (n, n))

# %%
# The Radon operator is two functions. At each angle, a pixel is shared between the two detector
# bins next to its shadow; the adjoint reads the same two bins back.

rows, columns = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2


def shadows():
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        share, left = np.modf(columns * np.cos(angle) + rows * np.sin(angle) + (bins - 1) / 2)
        yield left.astype(int), share


def project(x):
    return np.concatenate(
        [
            np.bincount(left, x * (1 - share), bins) + np.bincount(left + 1, x * share, bins)
            for left, share in shadows()
        ]
    )


def back_project(d):
    each = zip(d.reshape(views, bins), shadows(), strict=True)
    return sum(view[left] * (1 - share) + view[left + 1] * share for view, (left, share) in each)


R = pylops.FunctionOperator(project, back_project, views * bins, n * n)
d = R @ phantom.ravel() + 0.2 * np.random.default_rng(0).standard_normal(views * bins)

# %%
# The costly operator stays in the smooth term, so each outer step applies it once. The prox sees
# only the gradient.

prior = TotalVariation((n, n), 0.6, lower=0.0)
x = ProximalGradient(
    pyproximal.L2(R, d),
    prior,
    np.zeros(n * n),
    tau=1 / (n * views),
    niter=300,
    acceleration="fista",
)

results = {"data, by least squares": lsqr(R, d, iter_lim=15)[0], "TV, non-negative": x}
compare(phantom, results, brightest=0.6)

_, axes = plt.subplots(figsize=(8, 2.6), layout="constrained")
axes.imshow(d.reshape(views, bins), cmap="gray", aspect="auto")
axes.set(title="the projections", xlabel="detector bin", ylabel="view")
plt.show()
