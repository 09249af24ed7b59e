r"""
Traffic equilibrium
===================

At equilibrium, no driver gains by changing path. With the flows :math:`x` on the paths, that is

.. math:: 0 \in M_1 x + C^T M_2\, Cx,

where :math:`C` adds the flows up on the links, :math:`M_2` gives the links' travel times, and
:math:`M_1` makes the flows of each trip add up to its demand. The town is synthetic. It has 24
crossings, 76 one-way links and 528 pairs of an origin and a destination.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from matplotlib.collections import LineCollection
from road_network import town

from pyproximal_composite import LinearMonotone, MonotoneOperator, SumCompositeProx

crossings, links, free_time, capacity, demands, counts, C = town()

# %%
# A travel time grows with the fourth power of the flow. Its resolvent solves
# ``v + tau * times(v) = a`` on each link, by Newton's method from above.


def times(v):
    return free_time * (1 + 0.15 * (np.maximum(v, 0) / capacity) ** 4)


def resolvent(a, tau):
    rest, k = a - tau * free_time, 0.15 * tau * free_time / capacity**4
    v = np.minimum(rest, (abs(rest) / k) ** 0.25)
    for _ in range(7):
        v -= (v + tau * times(v) - a) / (1 + 4 * k * np.maximum(v, 0) ** 3)
    return v


trips = pyproximal.VStack(list(map(pyproximal.Simplex, counts, demands)), nn=counts)
network = SumCompositeProx(trips, MonotoneOperator(resolvent), C)
flows = network.minimize().x

# %%
# The relative gap compares the total travel time with what it would be if every driver had the
# fastest path of the trip.


def gap(flows, times):
    costs = C.T @ times(C @ flows)
    return 1 - demands @ np.minimum.reduceat(costs, np.cumsum(counts) - counts) / (costs @ flows)


print(f"{flows.size} paths, relative gap {gap(flows, times):.0e}")

# %%
# Times that are not a gradient
# -----------------------------
# Suppose that oncoming traffic slows one direction of each street, but not the other. These travel
# times are not the gradient of any function, so there is nothing to minimise. They are still
# monotone, and a list adds them to the others.

slopes = 2e-4 * (np.eye(len(links)) + 2 * np.eye(len(links), k=len(links) // 2))
both = SumCompositeProx(trips, [MonotoneOperator(resolvent), LinearMonotone(slopes)], [C, C])
detours = both.minimize(flows).x
print(f"relative gap {gap(detours, lambda v: times(v) + slopes @ v):.0e}")

figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
start, end = crossings[links].transpose(1, 0, 2)
aside = 0.05 * (end - start)[:, ::-1] * [1, -1]
cases = {"at equilibrium": C @ flows, "with delays from oncoming traffic": C @ detours}
for axes, (name, load) in zip(panels, cases.items(), strict=True):
    lines = np.stack([start + aside, end + aside], axis=1)
    drawn = LineCollection(lines, linewidths=load / 3e3, array=load / capacity, clim=(0, 2.5))
    axes.add_collection(drawn)
    axes.plot(*crossings.T, "o", color="black", markersize=9)
    axes.set(title=name, aspect="equal")
    axes.set_axis_off()
figure.colorbar(drawn, label="flow over capacity; the width is the flow")
plt.show()
