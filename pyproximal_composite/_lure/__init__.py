"""Set-valued Lur'e systems: their equilibria and their trajectories."""

from .results import Equilibrium, Trajectory
from .system import LureSystem

__all__ = ["Equilibrium", "LureSystem", "Trajectory"]
