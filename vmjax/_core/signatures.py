"""The signatures of the user's functions."""

import inspect
import sys
from collections.abc import Callable
from typing import Any


def signature(function: Callable[..., Any]) -> inspect.Signature:
    """From Python 3.14, plain `inspect.signature` fails on an undefined annotation."""
    if sys.version_info >= (3, 14):
        import annotationlib

        return inspect.signature(
            function, annotation_format=annotationlib.Format.STRING
        )
    return inspect.signature(function)
