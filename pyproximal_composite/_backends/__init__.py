"""What the mathematics runs on: array libraries, threads, compilation and MPI."""
