r"""
Choosing the weight, and learning a map of weights
==================================================

``choose_tau`` finds the weight from the noisy data alone. With clean examples one can do better,
and learn a weight for each pixel in PyTorch. This needs the ``torch`` extra. The photograph is
scikit-image's "camera" (CC0, Lav Varshney).
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from panels import compare
from skimage.data import camera

from pyproximal_composite import TotalVariation

rng = np.random.default_rng(0)
clean = camera()[::4, ::4] / 255


def noisy_copy():
    return clean + 0.1 * rng.standard_normal(clean.shape)


y = noisy_copy()
tv = TotalVariation(y.shape)
tau = tv.choose_tau(y)

# %%
# We know the truth here, so we can draw the error of every weight beside the chosen one.

weights = np.geomspace(0.02, 0.3, 25)
errors = [np.sqrt(np.mean((tv.prox(y, weight) - clean) ** 2)) for weight in weights]
figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
axes.semilogx(weights, errors, label="true error")
axes.axvline(tau, color="k", linestyle="--", label=f"chosen weight, {tau:.3f}")
axes.set(xlabel="weight", ylabel="root-mean-square error")
axes.set_xticks([0.02, 0.05, 0.1, 0.2], ["0.02", "0.05", "0.1", "0.2"])
axes.set_xticks([], minor=True)
axes.legend()

# %%
# Gradients flow through ``prox`` to ``sigma``. We learn its logarithm, which keeps it positive,
# from a fresh noisy copy at each step. No iteration of the prox is stored for the backward pass.

logarithm = torch.full(y.shape, np.log(tau), requires_grad=True)
optimiser = torch.optim.Adam([logarithm], lr=0.1)
for _ in range(40):
    tv.sigma = logarithm.exp()
    x = tv.prox(torch.tensor(noisy_copy()), 1.0)
    loss = ((x - torch.tensor(clean)) ** 2).sum()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

# %%
# The map is heavy where the scene is flat, and light on its edges. It suits this scene only; a
# network that predicts the map from ``y`` would be trained in the same way.

learnt = logarithm.detach().exp().numpy()
results = {
    "data": y,
    "one weight": TotalVariation(y.shape, tau).prox(y, 1.0),
    "learnt map": TotalVariation(y.shape, learnt).prox(y, 1.0),
}
compare(clean, results)
figure, axes = plt.subplots(figsize=(4, 3.2), layout="constrained")
figure.colorbar(axes.imshow(learnt, norm="log"), label="weight")
axes.set_axis_off()
plt.show()
