"""All that a method or a step control of your own needs.

A *vector* is one array or, on a device mesh, several. It takes `+`, `-`, `abs` and
scaling on the right. For anything else use the functions here.
"""

from vmjax._core.settings import array_field, settings
from vmjax._linalg.vectors import (
    Stack,
    Vector,
    combine,
    dot,
    dtype_of,
    each,
    empty_stack,
    epsilon,
    length,
    matmul,
    max_abs,
    norm,
    outer,
    products,
    read_row,
    select,
    size,
    write_row,
    zeros_like,
)
from vmjax._methods.protocol import Assessment, Method, Model, Pair
from vmjax._methods.traits import InBox, Steps, Traits
from vmjax._steps.protocol import Plan, StepControl, Trial, Verdict

__all__ = [
    "Assessment",
    "InBox",
    "Method",
    "Model",
    "Pair",
    "Plan",
    "Stack",
    "StepControl",
    "Steps",
    "Traits",
    "Trial",
    "Vector",
    "Verdict",
    "array_field",
    "combine",
    "dot",
    "dtype_of",
    "each",
    "empty_stack",
    "epsilon",
    "length",
    "matmul",
    "max_abs",
    "norm",
    "outer",
    "products",
    "read_row",
    "select",
    "settings",
    "size",
    "write_row",
    "zeros_like",
]
