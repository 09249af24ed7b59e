"""Losses as a user would write them, with a value and a gradient and no prox."""

import numpy as np
import pyproximal as pp
from scipy.special import expit, logsumexp, softmax, xlogy


class ByGradient(pp.ProxOperator):
    def __init__(self, value, gradient):
        super().__init__(None, True)
        self.value, self.gradient = value, gradient

    def __call__(self, z):
        return self.value(z)

    def grad(self, z):
        return self.gradient(z)


def squares(data):
    return ByGradient(lambda z: np.sum(abs(z - data) ** 2) / 2, lambda z: z - data)


def logistic(signs):
    return ByGradient(
        lambda z: np.logaddexp(0, -signs * z).sum(), lambda z: -signs * expit(-signs * z)
    )


def overflowing_logistic(signs):
    return ByGradient(
        lambda z: np.log(1 + np.exp(-signs * z)).sum(), lambda z: -signs / (1 + np.exp(signs * z))
    )


def transmission(counts, blank):
    return ByGradient(
        lambda z: np.sum(blank * np.exp(-z) + counts * z), lambda z: counts - blank * np.exp(-z)
    )


def emission(counts, background=0.0):
    return ByGradient(
        lambda z: np.sum(z - counts * np.log(z + background)),
        lambda z: 1 - counts / (z + background),
    )


def entropy():
    return ByGradient(lambda z: xlogy(z, z).sum(), lambda z: 1 + np.log(z))


def log_sum_exp():
    return ByGradient(logsumexp, softmax)
