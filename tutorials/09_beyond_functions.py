r"""
Beyond functions: traffic and friction
======================================

Some problems minimise nothing, yet are still of the form :math:`0 \in M_1 x + C^T M_2\, Cx`
with monotone operators.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from pyproximal.optimization.primal import ProximalPoint

from pyproximal_composite import LinearMonotone, LureSystem, SumCompositeProx

# %%
# Traffic equilibrium
# -------------------
# In Braess's network, :math:`x` holds the flows on the paths and :math:`C` adds them up on the
# links. :math:`M_2` gives the links' travel times, and :math:`M_1` makes the flows meet the
# demand. At equilibrium no driver gains by changing path. If one link's traffic slows another
# more than the reverse, the times are the gradient of nothing, and the same code still works.

links = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]])
slopes, empty_road = np.diag([10.0, 1, 1, 10, 1]), np.array([0.0, 50, 50, 0, 10])
merging = slopes.copy()
merging[3, 4] = 3.0


def equilibrium(C, slopes, demand):
    paths = C.shape[1]
    times = LinearMonotone(slopes, empty_road)
    network = SumCompositeProx(pyproximal.Simplex(paths, demand), times, C)
    flows = ProximalPoint(network, np.zeros(paths), tau=1.0, niter=15)
    return flows, C.T @ times.grad(C @ flows)


cases = {
    "no shortcut": (links[:, :2], slopes),
    "shortcut": (links, slopes),
    "shortcut, asymmetric": (links, merging),
}
demands = np.linspace(1, 11, 21)
_, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, case in cases.items():
    flows, times = equilibrium(*case, 6.0)
    print(f"{name:21} flows {flows.round(2)}, times {times.round(2)}")
    axes.plot(demands, [equilibrium(*case, demand)[1].min() for demand in demands], label=name)
axes.set(
    title="The shortcut slows everyone at middling demand", xlabel="demand", ylabel="travel time"
)
axes.legend()

# %%
# A mass that sticks
# ------------------
# A mass on a spring with dry friction obeys :math:`\ddot q \in -q - 0.15\, \mathrm{Sign}(\dot q)`.
# Let go at 1, it turns at -0.7 and 0.4, and sticks at -0.1. An explicit scheme never finds the
# velocity to be exactly zero, so its friction flips back and forth for ever.

spring, C = np.array([[0.0, -1], [1, 0]]), np.array([[0.0, 1]])
system = LureSystem(spring, C.T, C, pyproximal.L1(0.15))
t = np.linspace(0, 14, 1401)
path = system.simulate([1.0, 0.0], t)

explicit = [np.array([1.0, 0.0])]
for step in np.diff(t):
    x = explicit[-1]
    explicit.append(x - step * (spring @ x + 0.15 * C.T @ np.sign(C @ x)))
explicit, late = np.array(explicit), t > 11

print(f"sticks at {path.x[-1, 0]:.3f}, moving at most at {np.abs(path.x[late, 1]).max():.0e}")
print(f"the explicit scheme still moves at up to {np.abs(explicit[late, 1]).max():.0e}")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(t, path.x)
left.legend(["position", "velocity"])
left.set(title="LureSystem.simulate", xlabel="time")
window = (t > 11) & (t < 11.6)
right.plot(t[window], explicit[window, 1], ".-", color="gray", label="explicit")
right.plot(t[window], path.x[window, 1], ".-", color="C1", label="LureSystem")
right.set(title="velocity at rest", xlabel="time")
right.legend(loc="upper right")
plt.show()
