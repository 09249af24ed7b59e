"""A synthetic town: a grid of two-way streets, the trips between its crossings, and their paths."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra


class Network(NamedTuple):
    #: The position of each crossing, and the two crossings of each one-way link.
    crossings: np.ndarray
    links: np.ndarray
    #: Each link's travel time when empty, in minutes, and its capacity, in cars an hour.
    free_time: np.ndarray
    capacity: np.ndarray
    #: For each pair of an origin and a destination: its cars an hour, and its number of paths.
    demands: np.ndarray
    counts: np.ndarray
    #: Has a 1 where a path, which is a column, uses a link. A pair's paths follow each other.
    incidence: sp.csr_array


def town(rows=6, columns=4, pairs=528, seed=0):
    rng, grid = np.random.default_rng(seed), np.arange(rows * columns).reshape(rows, columns)
    streets = np.vstack([np.c_[a[:-1].ravel(), a[1:].ravel()] for a in (grid, grid.T)])
    links = np.vstack([streets, streets[:, ::-1]])
    free_time = np.tile(rng.uniform(2, 8, len(streets)), 2)
    capacity = np.tile(rng.choice([8e3, 8e3, 12e3, 25e3], len(streets)), 2)
    trips = rng.permutation(np.argwhere(~np.eye(grid.size, dtype=bool)))[:pairs].tolist()
    number = {tuple(link): k for k, link in enumerate(links.tolist())}

    # The paths are the shortest ones for several random guesses of the travel times.
    paths = [set() for _ in trips]
    for _ in range(14):
        guess = sp.csr_array((free_time * rng.lognormal(0, 0.6, len(links)), links.T))
        before = dijkstra(guess, return_predecessors=True)[1].tolist()
        for known, (origin, end) in zip(paths, trips, strict=True):
            path = []
            while end != origin:
                path.append(number[before[origin][end], end])
                end = before[origin][end]
            known.add(tuple(path))
    every = [path for known in paths for path in sorted(known)]
    starts = np.cumsum([0, *map(len, every)])
    used = sp.csc_array(
        (np.ones(starts[-1]), np.concatenate(every), starts), (len(links), len(every))
    )

    crossings = np.argwhere(grid >= 0) + rng.uniform(-0.2, 0.2, (grid.size, 2))
    demands = np.ceil(rng.exponential(500 * (24 / grid.size) ** 1.5, pairs))
    counts = np.array([len(known) for known in paths])
    return Network(crossings, links, free_time, capacity, demands, counts, used.tocsr())
