"""The public methods that choose a weight."""

from ..._reading.accepted import Numbers
from ..._reading.inputs import number
from ..arithmetic import Arithmetic
from .search import choose_tau
from .trials import Trials


class ChoosesWeights(Arithmetic):
    """Every function of the package is one. ``self._sum([self, f])`` is a composite operator."""

    def _trials(self, y: Numbers) -> Trials:
        """Check `y`, and return what solves for one `tau` after another."""
        raise NotImplementedError

    def choose_tau(self, y: Numbers, noise: float | None = None) -> float:
        """Return the `tau` for which the prox is nearest to the noise-free data, by estimate.

        The noise is taken to be additive, independent from entry to entry, about Gaussian, and of
        one variance everywhere. Correlated noise, as after demosaicking or compression, gives too
        small a `tau`. The search takes about ten solves on a picture, and twenty on a series. It is
        deterministic, and leaves the operator as it was.

        Parameters
        ----------
        y : array
            The noisy data. Masked entries are missing.
        noise : float, optional
            The standard deviation of the noise. For complex data it is that of the whole number.
            By default it is estimated.

        Returns
        -------
        float
            It multiplies the weights that the operator has.

        Raises
        ------
        ValueError
            If no weight can be told: the function has only constraints, or `y` shows no noise.

        Warns
        -----
        ConvergenceWarning
            If the best `tau` lies at an end of the search, which is then returned.

        Notes
        -----
        It minimises Stein's unbiased estimate of the squared error. For a picture, an unknown
        variance comes from the principal components of small patches. For other data it comes
        from the residuals of the fit.
        """
        level = None if noise is None else number(noise, "noise")
        return choose_tau(self._trials(y), level)
