"""An exact finish for small problems with any convex functions, real or complex.

Clarabel guesses the answer if it is installed. Semismooth Newton steps on the optimality conditions
then supply the last digits, and a test of those conditions decides.
"""

from .method import ConeNewton

__all__ = ["ConeNewton"]
