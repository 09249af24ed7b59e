"""Side-by-side comparisons. Run ``python -m benchmarks`` from the repository's root."""

#: The libraries read these variables when they are imported.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("NUMBA", "OMP", "OPENBLAS", "MKL", "RAYON")}
