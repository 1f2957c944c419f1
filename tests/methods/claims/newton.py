"""Conjugate gradients keep no metric, and truncated Newton takes it from f itself."""

import vmjax

NO_SECANT = ("cg",)
NEEDS_OBJECTIVE = ("newton-cg",)
UNNAMED = (vmjax.NewtonCG(differences=True), vmjax.SparseHessian(differences=True))
