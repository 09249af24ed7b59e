"""The fitted numbers of the choice of a weight."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The suites choose-tau, choose-tau-series and choose-weight show what each costs."""

    #: The shortest and the longest step of the weight's logarithm. Between them, a step should
    #: change the logarithm of the degrees of freedom by `freedom_step`.
    shortest_step: float = 0.35
    longest_step: float = 3.0
    freedom_step: float = 0.8
    #: The neighbours of the best trial come this near to it, or within this part of its error.
    near: float = 0.15
    near_error: float = 0.25
    #: In the final mean, a weight counts less by a factor of e for each so many variances.
    temperature: float = 7.0
    #: A score scatters like the root of the degrees of freedom, and a weight that is too small
    #: loses more than one that is too large. So the score is raised by this many times that root.
    caution: float = 6.0
    #: A run of equal data holds no noise if it is this many times as long as most runs.
    flat_run: int = 8
    #: Data are clipped at an end of their range if that is this many times as common as any value.
    saturation: float = 2.0

    #: The probes of a prox shift its data by this part of the noise, and hold about so many entries
    #: in all. If they must shift it by more, they add at most this part of its variance.
    shift: float = 0.05
    probed_entries: int = 4000
    added_variance: float = 0.1

    #: The probe of a misfit is this part of its typical gradient.
    tilt: float = 0.3
    #: The first weight makes the prior this part of the misfit of a constant. The next ones make it
    #: this many variances for each degree of freedom.
    first_share: float = 1e-2
    balance: float = 2.5
    #: The score of the user's own loss may fall again as the fit nears the data, so the search
    #: starts from so many times that weight.
    own_loss_start: float = 100.0
    #: Under constraints a score can stay flat down to a weight of 0. So it must fall by this many
    #: variances for each factor of e that the weight falls.
    least_fall: float = 1.5
    #: The score of a reconstruction can dip between two trials that are further apart than this.
    widest_gap: float = 1.0
    #: So few degrees of freedom are lost in the scatter. Trials that differ by no more hide no dip,
    #: and a fit that leaves no more to its residuals has its gain raised by a factor of e.
    few_degrees: float = 30.0
    #: Residuals count as correlated above this coefficient, and above this many times its scatter.
    correlation: float = 0.22
    correlation_scatters: float = 7.0
    #: Cross-validation fails as a fit nears the data. Its gain is raised by this part of itself for
    #: each unit of that gain, and is not trusted beyond this part of the degrees of freedom.
    overfit: float = 0.02
    most_freedom: float = 0.9
    #: Under least squares, the weight that restores x best is about this part of the one that
    #: predicts the data best.
    restoring: float = 0.85
    #: A Poisson rate counts as at least this part of a low count.
    least_rate: float = 0.03
    #: The curvature of the user's own loss counts as at least its typical one over this number.
    #: The data share it in `alike` groups. None is probed as if its gain were below `least_gain`
    #: of the mean. The suite smooth shows what these cost.
    curvature_range: float = 10.0
    alike: int = 20
    least_gain: float = 0.1
    #: The loosest tolerance of a trial, and the iterations after which it looks at its own move.
    rtol: float = 2e-2
    budget: int = 100


FITTED = Tuning()
