"""The machinery behind `pyproximal_composite.paper`."""
