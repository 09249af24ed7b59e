"""From a model and an input to a result: the solver, its one loop, and the methods."""
