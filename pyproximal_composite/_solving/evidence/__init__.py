"""How far off a point is.

A run reports a `measurement`, and `progress` turns it into bounds. A solve succeeds by one of three
criteria, `proof`, `finish` and `estimate`, which `criteria` weighs. `infeasibility` is the fourth.
Without a quadratic term, `tail` makes the estimate, and `unboundedness` shows that there is none.
"""
