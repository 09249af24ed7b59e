"""An exact finish for small problems with any convex functions, real or complex."""
