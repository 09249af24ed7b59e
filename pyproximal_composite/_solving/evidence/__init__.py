"""The three criteria by which a solve succeeds, and the one by which it is called infeasible.

Each has a file, and none relies on another: `proof`, `finish`, `estimate` and `infeasibility`.
"""
