r"""
The paper: Example 1, steps, rates and acceleration
===================================================

Example 1 of Adly and Le (arXiv:2502.01664) computes the prox of :math:`\lambda \|Cx\|_1` for a
:math:`5 \times 5` matrix. :doc:`../paper` discusses what its tables show.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from pyproximal_composite import CompositeProx, ConvergenceWarning, paper

C = np.array([[1, 3, 7, 0, 8], [2, 4, 5, 8, 7], [7, 9, 6, 0, 1], [2, 0, 1, 4, 7], [2, 5, 8, 3, 8]])
y = np.array([2.0, 4, -5, 3, 9])
M = pyproximal.L1()
exact = CompositeProx(M, C).prox(y, 1.0)
print(f"norm(CC') = {np.linalg.norm(C @ C.T, 2):.2f}; the resolvent at lam = 1 is {exact.round(4)}")

# %%
# The two tables
# --------------
# The first column of each breaks the step condition on purpose, so we silence that warning. The
# bound shows which columns are the resolvent.

with warnings.catch_warnings():
    warnings.simplefilter("ignore", ConvergenceWarning)
    for lam, mus in [(1.0, [1e-2, 1e-3, 1e-4, 1e-5]), (0.01, [1, 1e-1, 1e-2, 1e-3])]:
        print(f"lam = {lam}")
        for mu in mus:
            run = paper.algorithm2(M, C, y, lam, mu, alpha=0.7, niter=500, tol=1e-3)
            outcome = f"x = {run.x.round(2)}  error <= {run.error_bound:.1e}"
            print(f"  mu {mu:<6g} {run.niter:3} steps  {outcome}")

# %%
# The effect of the step and the relaxation
# -----------------------------------------
# Within the conditions, larger is faster for both.


def errors(mu, alpha):
    duals = []
    paper.algorithm1(M, C, y, 1.0, mu, alpha=alpha, niter=1500, tol=0, callback=duals.append)
    return np.linalg.norm(y - np.array(duals) @ C - exact, axis=1)


_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for mu in (1e-4, 1e-3, 3.5e-3):
    left.semilogy(errors(mu, 0.7), label=f"μ = {mu:g}")
for alpha in (0.3, 0.7, 0.99):
    right.semilogy(errors(3.5e-3, alpha), label=f"α = {alpha:g}")
left.set(title="α = 0.7", xlabel="iteration", ylabel="error of x", ylim=(1e-12, 30))
right.set(title="μ = 0.0035", xlabel="iteration")
left.legend()
right.legend()

# %%
# The linear rate, and acceleration
# ---------------------------------
# If :math:`CC^T` is positive definite, each step shrinks the error of the dual by a known factor.
# The first three rows of :math:`C` are well enough conditioned to show it. On the right, the
# whole example goes through three of the methods of ``CompositeProx``.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
wide, strong = C[:3], pyproximal.L1(10.0)
limit = CompositeProx(strong, wide).solve(y, 1.0).dual
for choose in (paper.paper_mu, paper.best_mu):
    mu, duals = choose(wide, 1.0), []
    paper.algorithm1(strong, wide, y, 1.0, mu, alpha=0.9, niter=120, tol=0, callback=duals.append)
    observed = np.linalg.norm(np.array(duals) - limit, axis=1)
    rate = 1 - 0.9 * (1 - paper.contraction_factor(wide, 1.0, mu))
    print(
        f"{choose.__name__}: predicted rate {rate:.4f}, observed {observed[-1] / observed[-2]:.4f}"
    )
    (line,) = left.semilogy(observed, label=choose.__name__)
    left.semilogy(np.linalg.norm(limit) * rate ** np.arange(1, 121), "--", color=line.get_color())
left.set(title="observed, and the bound (dashed)", xlabel="iteration", ylabel="error of v")
left.legend()

for method in ("km", "accelerated", "newton"):
    iterates = []
    CompositeProx(M, C, method=method, callback=iterates.append).prox(y, 1.0)
    right.semilogy(np.linalg.norm(np.array(iterates) - exact, axis=1) + 1e-16, label=method)
right.set(title="methods", xlabel="iteration", ylabel="error of x", ylim=(1e-12, 30))
right.legend()
plt.show()
