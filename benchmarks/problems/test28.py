"""Test 28 of Lukšan and Vlček: the 92 problems of their tables for n = 50 and 200.

Its program is not ours, and is not included. The source archive of PyOPUS 0.9 has it
as C, in `src/lvu/test28.c`. Build that as a shared library, and put its path in
VMJAX_TEST28. Without it the benchmarks leave this set out.
"""

import ctypes
import functools
import os
from ctypes import byref, c_double, c_int

import numpy as np

PATH = os.environ.get("VMJAX_TEST28")


@functools.cache
def _library():
    return ctypes.CDLL(PATH)


class Problem:
    """The program keeps data between calls, so call `start` before each solve."""

    box = None

    def __init__(self, number, n):
        self.name, self.number, self.n = f"Test 28, {number}", c_int(number), n
        self.n = self.start().size  # Some problems round n down.

    def start(self, seed=0):
        x, n, error = np.zeros(self.n), c_int(self.n), c_int()
        unused = byref(c_double()), byref(c_double())
        _library().tiud28_(
            byref(n), x.ctypes, *unused, byref(self.number), byref(error)
        )
        if seed or error.value:
            raise ValueError(f"{self.name} has no start {seed} for n = {self.n}.")
        return x[: n.value]

    def value_and_grad(self, x):
        x, f, g = np.array(x, float), c_double(), np.zeros(self.n)
        n, number = byref(c_int(self.n)), byref(self.number)
        _library().tffu28_(n, x.ctypes, byref(f), number)
        _library().tfgu28_(n, x.ctypes, g.ctypes, number)
        return np.float64(f.value), g


@functools.cache
def at_size(n):
    return [Problem(number, n) for number in range(1, 93)]
