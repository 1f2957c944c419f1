"""Sequential quadratic programming, after Han (1977) and Powell (1978)."""

from vmjax._constraints.sqp.loop import SQP

__all__ = ["SQP"]
