"""The choices that make each subspace method, and the user's class."""

from typing import Literal, Self, get_args

import jax.numpy as jnp

from vmjax._core.settings import (
    check_choice,
    check_integer,
    check_nonnegative,
    settings,
)
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.reduced import frame, iteration
from vmjax._methods.reduced.iteration import Rules, SubspaceState
from vmjax._methods.traits import InBox, Traits
from vmjax._problem.layout import Layout

# Twenty vectors take the memory of the ten pairs of L-BFGS. A tolerance of 1e-4 spoils
# a basis that is kept only as R.
_GCG = Rules(20, "steps", "first", 0.1, "skip", "oldest", 1.0)
VARIANTS = {
    "subspace-bfgs": Rules(100, "gradients", "geometric", 0.1, "skip", "restart", 1.0),
    "gcg": _GCG,
    "gcg-restart": _GCG._replace(dependent="restart"),
    "gcg-scaled": _GCG._replace(scaling="geometric"),
    "reduced-hessian": Rules(20, "steps", "latest", 0.1, "skip", "hessian", 1.0),
}

_Variant = Literal[
    "subspace-bfgs", "gcg", "gcg-restart", "gcg-scaled", "reduced-hessian",
]  # fmt: skip
_Basis = Literal["steps", "gradients", "orthonormal"]
_Scaling = Literal["first", "geometric", "latest", "none"]
_Dependent = Literal["skip", "restart", "exchange", "tilt"]
_Discard = Literal[
    "oldest", "hessian", "restart", "qr", "reflect-oldest", "reflect-least",
]  # fmt: skip


CHOICES = {
    "basis": get_args(_Basis),
    "scaling": get_args(_Scaling),
    "dependent": get_args(_Dependent),
    "discard": get_args(_Discard),
}


@settings
class Subspace(Method):
    """Broyden updates inside the span of the gradients: one stored vector a step.

    H = Q h Q' + zeta (I - QQ'), where Q is an orthonormal basis of the stored vectors
    and h is small. Until a vector is skipped or discarded, this is the dense method.
    Each setting left as None is the variant's own.

    Args:
        variant: Of Buhmann and Siegel, "subspace-bfgs" (Algorithm 5), "gcg" (7),
            "gcg-restart" (8) or "gcg-scaled" (9); or "reduced-hessian".
        memory: How many vectors the basis may hold: 100 for "subspace-bfgs", and
            otherwise 20. One more is stored, for the incoming gradient.
        basis: What is stored: "steps", "gradients", or the "orthonormal" vectors.
        scaling: zeta: s's / s'y of the "first" pair, the "geometric" mean of that
            over all pairs, s'y / y'y of the "latest", or "none".
        tolerance: A gradient is dependent if at most this share of its length lies
            outside the basis: 0.1. Values at rounding level are raised.
        dependent: What to do with such a gradient: "skip" it; "restart", if
            `memory` steps have passed; "exchange" a stored vector for it; or "tilt"
            the basis until it holds the gradient.
        discard: How a full basis makes room. Drop the oldest vector, keeping H on
            the rest ("oldest") or keeping its inverse ("hessian"); drop the last
            pivot of a "qr" factorization; "restart"; or reflect H onto the new
            gradient, moving only the oldest vector ("reflect-oldest") or moving
            the gradient least ("reflect-least").
        eta: The member of the Broyden class: 1 is BFGS and 0 is DFP.

    References:
        Buhmann and Siegel (2020); Lukšan and Spedicato (2000), section 3.3; Vlček
        and Lukšan (2002), section 2.
    """

    variant: _Variant | str = "reduced-hessian"
    memory: int | None = None
    basis: _Basis | str | None = None
    scaling: _Scaling | str | None = None
    tolerance: float | None = None
    dependent: _Dependent | str | None = None
    discard: _Discard | str | None = None
    eta: float = 1.0

    traits = Traits(in_box=InBox.NEVER)

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, VARIANTS)
        rules = self._rules()
        check_integer("memory", rules.memory, 2)
        check_nonnegative("tolerance", rules.tolerance, below=1)
        check_nonnegative("eta", rules.eta)
        for name, choices in CHOICES.items():
            check_choice(name, getattr(rules, name), choices)
        if rules.basis == "orthonormal" and rules.turns:
            raise ValueError(
                'basis="orthonormal" goes with neither dependent="tilt" nor '
                'discard="reflect-least". Use basis="steps" or "gradients".'
            )

    def _rules(self) -> Rules:
        given = {name: getattr(self, name) for name in Rules._fields}
        given = {name: value for name, value in given.items() if value is not None}
        return VARIANTS[self.variant]._replace(**given)

    def prepare(self, layout: Layout) -> Self:
        return fit_memory(self, layout)

    def init(self, x: Vector) -> SubspaceState:
        slots = min(self._rules().memory, vectors.size(x)) + 1
        dtype = vectors.dtype_of(x)
        return SubspaceState(
            rows=vectors.empty_stack(slots, x),
            frame=frame.empty(slots, dtype),
            zeta=jnp.ones((), dtype),
            pending=jnp.zeros((), bool),
            updates=jnp.zeros((), jnp.int32),
        )

    def step(self, state: SubspaceState, pair: Pair) -> tuple[SubspaceState, Vector]:
        return iteration.step(self._rules(), state, pair)
