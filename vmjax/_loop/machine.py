"""The trip's state machine: phase + evaluation -> event -> actions and next phase.

It rests on scalars alone, so that it compiles to one kernel.
"""

import enum
import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._loop.state import PROBE, PROBE_AFTER_FAILURE, SEARCH, UNSTARTED
from vmjax._loop.stopping import first_that_holds


class Event(enum.IntEnum):
    """What an evaluation turned out to be."""

    FIRST = enum.auto()  # the start, with nothing learnt
    WARM = enum.auto()  # a start with the curvature of an earlier solve
    RESUMED = enum.auto()  # the very point where an earlier solve stopped
    BAD_START = enum.auto()
    STEP = enum.auto()  # a trial that is accepted
    RETRY = enum.auto()  # one that is not: try another along the same line
    REVISE = enum.auto()  # one that is not: learn from it, and plan anew
    NOISY = enum.auto()  # one that shows more noise in f than was known: search anew
    FAILURE = enum.auto()  # one after which the step control gives up
    MEASURE = enum.auto()  # a probe that calls for another
    NUDGE = enum.auto()  # a probe that is taken as a step
    GAIN = enum.auto()  # a probe that found a better point: restart from there
    RESTART = enum.auto()  # a probe that settled nothing
    FLOOR = enum.auto()  # a probe that found the rounding floor
    STUCK = enum.auto()  # the last probe, and still no way down
    AUDIT = enum.auto()  # the last test of a supplied gradient
    IDLE = enum.auto()  # under `vmap`: one more, in a lane whose solve is over


class Actions(NamedTuple):
    move: Any  # the new point becomes the iterate
    count: Any  # and that is an iteration
    learn: Any  # the pair is one for the method
    reset: Any  # the method starts afresh
    replan: Any  # a new direction is wanted


TABLE = {
    Event.FIRST: {"move", "reset", "replan"},
    Event.WARM: {"move", "replan"},
    Event.BAD_START: {"move"},
    Event.STEP: {"move", "count", "learn", "replan"},
    Event.REVISE: {"learn", "replan"},
    Event.NOISY: {"replan"},
    Event.NUDGE: {"move", "count", "replan"},
    Event.GAIN: {"move", "count", "reset", "replan"},
    Event.RESTART: {"reset", "replan"},
}


def among(event: Array, *events: int) -> Array:
    return functools.reduce(operator.or_, (event == int(e) for e in events))


def actions(event: Array) -> Actions:
    def rows(action: str) -> list[Event]:
        return [row for row in TABLE if action in TABLE[row]]

    return Actions(*(among(event, *rows(action)) for action in Actions._fields))


def after_start(phase: Array, finite: Array, unchanged: Array) -> Array:
    return first_that_holds(
        (~finite, Event.BAD_START),
        (phase == UNSTARTED, Event.FIRST),
        (unchanged, Event.RESUMED),
        otherwise=Event.WARM,
    )


def after_trial(
    accept: Array, failed: Array, replans: bool, noisier: Any = False
) -> Array:
    """A line search that took noise for a rise has a false bracket, and would fail."""
    again = Event.REVISE if replans else Event.RETRY
    misled = False if replans else noisier
    cases = (accept, Event.STEP), (misled, Event.NOISY), (failed, Event.FAILURE)
    return first_that_holds(*cases, otherwise=again)


class Probe(NamedTuple):
    """What a probe showed. See `examination` and `probe.py`."""

    floor: Any  # rounding explains all that is left to gain
    lower: Any  # the point is clearly better
    last: Any  # the restarts are used up
    unfinished: Any = False  # more probes are needed
    saddle: Any = False  # f falls by its curvature, and not by its slope
    arrived: Any = False  # it meets gtol
    near: Any = False  # f is level, and gtol is within reach
    flatter: Any = False  # f is level, and the gradient far smaller


def after_probe(probe: Probe) -> Array:
    return first_that_holds(
        (probe.arrived, Event.NUDGE),
        (probe.unfinished, Event.MEASURE),
        (probe.floor, Event.FLOOR),
        (probe.last & ~probe.lower, Event.STUCK),
        (probe.near, Event.NUDGE),
        (probe.lower | probe.flatter, Event.GAIN),
        otherwise=Event.RESTART,
    )


def next_phase(phase: Array, event: Array, downhill: Array, idle: Array) -> Array:
    """What the next trip is, given whether a new plan leads downhill and matters."""
    replan = actions(event).replan
    return first_that_holds(
        (among(event, Event.FAILURE) | (replan & ~downhill), PROBE_AFTER_FAILURE),
        (replan & idle, PROBE),
        (replan, SEARCH),
        otherwise=jnp.asarray(phase),
    )
