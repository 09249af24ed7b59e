"""The three grounds on which a solve succeeds, and the one on which it is called infeasible.

Each has a file, and none relies on another: `proof`, `finish`, `estimate` and `infeasibility`.
"""
