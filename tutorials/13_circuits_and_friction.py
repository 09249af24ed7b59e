r"""
A rectifier, and dry friction
=============================

Ideal diodes and dry friction switch on and off by themselves. Both are Lur'e systems,

.. math:: x' = -f(x) + B \lambda + u(t), \qquad \lambda \in -M(Cx + D \lambda + b).
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from pyproximal_composite import LureSystem

# %%
# A bridge rectifier
# ------------------
# A source of 12 V at 50 Hz, with an inner resistance ``r``, feeds a capacitor and a load through
# four diodes. The state is the capacitor's voltage. A diode carries a current or blocks a voltage,
# and neither can be negative, which is ``M = Box(lower=0)``.
#
# For the two upper diodes, the multiplier is the current and the output is the blocked voltage.
# For the two lower ones it is the other way round.

r, load, capacitor = 2.0, 100.0, 470e-6


def source(t):
    return 12 * np.sin(100 * np.pi * t)


f = [[1 / (load * capacitor)]]
B = np.array([[1, 1, 0, 0]]) / capacitor
C = [[1], [1], [0], [0]]
D = [[0, 0, -1, 0], [0, 0, 0, -1], [1, 0, 1 / r, -1 / r], [0, 1, -1 / r, 1 / r]]
bridge = LureSystem(
    f, B, C, pyproximal.Box(lower=0.0), D=D, b=lambda t: source(t) / r * np.array([0, 0, -1, 1])
)
path = bridge.simulate([0.0], np.linspace(0, 0.06, 3001))
late = path.x[path.t > 0.04]
print(f"the output settles at {late.mean():.2f} V, with a ripple of {np.ptp(late):.2f} V")

_, (upper, lower) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
upper.plot(1e3 * path.t, source(path.t), color="gray", label="source")
upper.plot(1e3 * path.t, path.outputs[:, 0], "--", label="across one diode")
upper.plot(1e3 * path.t, path.x, linewidth=2.5, label="across the load")
upper.set(ylabel="volts")
upper.legend(loc="lower left")
lower.plot(1e3 * path.t, path.multipliers[:, :2])
lower.set(xlabel="milliseconds", ylabel="amperes in the upper diodes")

# %%
# A mass that sticks
# ------------------
# A mass on a spring with dry friction obeys :math:`q'' \in -q - 0.15\, \mathrm{Sign}(q')`.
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
right.set_ymargin(0.25)
right.legend(loc="upper center", ncols=2)
plt.show()
