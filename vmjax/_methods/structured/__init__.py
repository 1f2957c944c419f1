"""Methods that use a problem's structure."""

from vmjax._methods.protocol import Method
from vmjax._methods.structured.partitioned import Partitioned
from vmjax._methods.structured.sparse import SparseHessian

__all__ = ["Partitioned", "SparseHessian"]

NAMED: dict[str, Method] = {
    "partitioned": Partitioned(),
    "partitioned-bfgs": Partitioned("bfgs"),
    "partitioned-sr1": Partitioned("sr1"),
    "toint": SparseHessian("toint"),
    "marwil": SparseHessian("marwil"),
    "sparse-psb": SparseHessian("psb"),
    "sparse-broyden": SparseHessian("broyden"),
    "tuma": SparseHessian("tuma"),
    "sparse-newton": SparseHessian("newton"),
}
