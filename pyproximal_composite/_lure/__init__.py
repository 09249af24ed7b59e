"""Set-valued Lur'e systems: their equilibria and their trajectories."""

from .system import Equilibrium, LureSystem, Trajectory

__all__ = ["Equilibrium", "LureSystem", "Trajectory"]
