"""What a loop asks of a GPU, read from the HLO that XLA's GPU compiler gives.

A *launch* is a kernel or a copy. A *wait* is a conditional or the test of a loop of
unknown length, where the host must read a value from the device. The bytes of a launch
are those of its operands and results, but a slice counts for no more than itself.
"""

import dataclasses
import math
import re

import numpy as np

LAUNCH, WAIT, BYTE = np.eye(3)
_NO_WORK = (
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
)


@dataclasses.dataclass
class Operation:
    kind: str
    bytes: int
    operands: list
    attributes: str

    def refers_to(self, key):
        value = re.search(rf"{key}=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", value[1]) if value else []


def _bytes(shape):
    total = 0
    for bits, extents in re.findall(r"[a-z](\d*)\[([\d,]*)\]", shape):
        total += int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", extents)))
    return total


def parse(text):
    """By computation and then by name, the operations."""
    program = {}
    for entry, title, body in re.findall(
        r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S
    ):
        found = program["ENTRY" if entry else title] = {}
        for name, line in re.findall(r"^ +(?:ROOT )?%(\S+) = (.*)", body, re.M):
            call = re.search(r" ([a-z][\w-]*)\(([^)]*)\)", line)
            operands = re.findall(r"%([\w.-]+)", call[2])
            size = _bytes(line[: call.start()])
            found[name] = Operation(call[1], size, operands, line[call.end() :])
            if call[1] == "fusion-done":  # The launch is its start, which is a tuple.
                found[operands[0]].kind, found[operands[0]].bytes = "fusion", size
    return program


def _moved(operation, neighbours, program):
    moved = operation.bytes + sum(neighbours[n].bytes for n in operation.operands)
    fused = operation.refers_to("calls") if operation.kind == "fusion" else None
    scope = program[fused[0]] if fused else neighbours
    steps = list(scope.values()) if fused else [operation]
    for step in steps:
        if step.kind == "dynamic-update-slice":  # In place: only the update is written.
            moved -= 2 * step.bytes - scope[step.operands[1]].bytes
    for name, source in scope.items():
        users = [step for step in steps if name in step.operands]
        sliced = all(u.kind.endswith("slice") and "update" not in u.kind for u in users)
        if source.kind == "parameter" and users and sliced:
            moved -= max(source.bytes - sum(user.bytes for user in users), 0)
    return max(moved, 0)


def cost(program, name):
    """(launches, waits, bytes) of the dearest way through a computation."""
    total, operations = np.zeros(3), program[name]
    for operation in operations.values():
        if operation.kind == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', operation.attributes)
            body, test = (
                cost(program, operation.refers_to(k)[0]) for k in ("body", "condition")
            )
            total += int(known[1]) * body if known else body + 2 * (test + WAIT)
        elif operation.kind == "conditional":
            keys = "branch_computations", "true_computation", "false_computation"
            branches = [cost(program, b) for k in keys for b in operation.refers_to(k)]
            total += max(branches, key=lambda counts: counts[0]) + WAIT
        elif operation.kind == "call":
            total += cost(program, operation.refers_to("to_apply")[0])
        elif operation.kind not in _NO_WORK and not operation.kind.endswith("-done"):
            total += LAUNCH + BYTE * _moved(operation, operations, program)
    return total


def trips(program, name="ENTRY"):
    """The cost of a trip of the dearest loop here, and of those nested in it."""

    def trip(loop):
        return WAIT + sum(
            cost(program, loop.refers_to(k)[0]) for k in ("body", "condition")
        )

    loops = [op for op in program[name].values() if op.kind == "while"]
    if not loops:
        return []
    dearest = max(loops, key=lambda loop: trip(loop)[0])
    return [trip(dearest), *trips(program, dearest.refers_to("body")[0])]
