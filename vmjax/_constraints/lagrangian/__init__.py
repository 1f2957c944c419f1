"""The augmented Lagrangian, for large problems (Hestenes, Powell and Rockafellar).

The ordinary loop minimizes, inside the bounds,

    f + multipliers'e + sum(penalties e^2) / 2,

where the *gap* e leads from c to the limit that holds it. Once the gradient has fallen
well below what a change of multipliers would add to it, a new *round* begins: they
become multipliers + penalties e, and the loop goes on with the metric that it has.
When no gap is left, the loop runs to its own end, and `rounds.py` weighs its verdict.

Only products with J are needed, and the memory is that of the method.
"""

from vmjax._constraints.lagrangian.loop import AugmentedLagrangian

__all__ = ["AugmentedLagrangian"]
