"""The public methods that choose a weight."""

from dataclasses import replace

from ..._backends.arrays import namespace
from ..._backends.transfer import to_numpy
from ..._reading.accepted import FunctionLike, Numbers
from ..._reading.inputs import number
from ..arithmetic import Arithmetic
from ..embedding import embedded
from ..tasks import refuse_gradients
from .reconstructions import Reconstructions, WeightChoice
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
        deterministic, and leaves the operator as it was. Flat regions, rounded values and repeated
        channels are allowed for. With ``show``, it prints each trial.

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
            If the best `tau` lies at an end of the search, which is then returned. Also if the
            function holds a misfit, since the weight of a prior is for `choose_weight` to find.

        Notes
        -----
        It minimises Stein's unbiased estimate of the squared error. For a picture, an unknown
        variance comes from the principal components of small patches. For other data it comes
        from the residuals of the fit.
        """
        level = None if noise is None else number(noise, "noise")
        return self._trials(y).choose(level)

    def choose_weight(self, misfit: FunctionLike, noise: float | None = None) -> WeightChoice:
        """Return the `w` for which ``(w * P + misfit).minimize()`` is nearest to the truth.

        The noise is taken to be independent from datum to datum, and the misfit to suit it: under
        least squares, all data have one variance once they are weighted. Correlated noise gives too
        small a weight, and so does an error in the operator. Masked data, flat regions and repeated
        channels are allowed for. The search takes about six solves. It is deterministic, and leaves
        ``P`` and `misfit` as they were. Of the options of ``P``, it uses only ``show``, which
        prints each trial.

        Parameters
        ----------
        misfit : pyproximal.ProxOperator
            A loss of the data, such as ``L2(A, d)``, ``CompositeProx(Poisson(counts), A)`` or
            ``CompositeProx(L1(), A, b=-d)``, or a sum of several.
        noise : float, optional
            The standard deviation of the data under least squares, if all have one weight. For
            complex data it is that of the whole number. It is seldom needed.

        Returns
        -------
        WeightChoice
            The weight, the minimiser for it, and the trials. Constraints have no weight.

        Raises
        ------
        ValueError
            If no weight can be told: ``P`` or `misfit` has only constraints, the data are constant,
            or there is no minimiser.

        Warns
        -----
        ConvergenceWarning
            If the best weight lies at an end of the search, as when the data hold no noise, or if
            a trial beside it did not converge. The best trial is then returned. Also if the
            residuals are clearly correlated.

        Notes
        -----
        It minimises an estimate of the misfit on data that the fit has not seen. Under least
        squares that is generalized cross-validation, or Stein's unbiased estimate if `noise` is
        given. What the data cannot see, such as a missing wedge of angles, does not count.

        Examples
        --------
        >>> import numpy as np, pylops, pyproximal
        >>> from pyproximal_composite import TotalVariation
        >>> truth = np.repeat([0.0, 2.0, 1.0, 3.0], 25)
        >>> A = pylops.Pad(96, (2, 2)).H @ pylops.Smoothing1D(5, truth.size)
        >>> d = A @ truth + 0.1 * np.random.default_rng(0).standard_normal(96)
        >>> choice = TotalVariation(truth.size).choose_weight(pyproximal.L2(A, d))
        >>> bool(np.std(choice.result.x - truth) < 0.1)
        True
        """
        level = None if noise is None else number(noise, "noise")
        whole = self._sum([self, misfit])
        blank = whole._blank()
        # The scores are computed by NumPy.
        model, layout = whole._open(to_numpy(blank), "x")
        refuse_gradients(model)
        layout, _ = embedded(whole._embedding(model, layout.flat), layout, 1.0)
        choice = Reconstructions(model, layout).choose(level, bool(getattr(self, "show", False)))
        result, xp = choice.result, namespace(blank)
        result = replace(result, x=xp.asarray(result.x), dual=xp.asarray(result.dual))
        return replace(choice, result=result)
