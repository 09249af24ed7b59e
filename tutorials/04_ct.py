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
from pyproximal.optimization.primal import ProximalGradient
from scipy.sparse.linalg import lsqr
from skimage.data import shepp_logan_phantom
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.transform import resize

from pyproximal_composite import SumCompositeProx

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

G = pylops.Gradient((n, n), kind="forward")
prior = SumCompositeProx(pyproximal.Box(lower=0.0), pyproximal.L21(2, 0.6), G)
x = ProximalGradient(
    pyproximal.L2(R, d),
    prior,
    np.zeros(n * n),
    tau=1 / (n * views),
    niter=300,
    acceleration="fista",
)

_, panels = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
panels[0].imshow(d.reshape(views, bins), cmap="gray", aspect="auto")
panels[0].set(title="projections", xlabel="detector bin", ylabel="view")
estimates = {"least squares": lsqr(R, d, iter_lim=15)[0], "TV, non-negative": x}
for axes, (name, estimate) in zip(panels[1:], estimates.items(), strict=True):
    title = f"{name}: {psnr(phantom, estimate.reshape(n, n), data_range=1):.1f} dB"
    print(title)
    axes.imshow(estimate.reshape(n, n), cmap="gray", vmin=0, vmax=0.6)
    axes.set_title(title)
    axes.set_axis_off()
plt.show()
