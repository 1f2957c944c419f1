"""Whether an iterate is a minimum, judged without the units of f or of any variable.

With no `gtol`, this is the only way to success. It trusts nothing that the method has
learnt. It measures curvature afresh, from differences of gradients, so it serves any
objective and costs no second copy of it. Each trip is one probe x + s, in these stages:

SCALE   finds a unit u for each variable, such that a step of u changes f by about the
        same small *level*: u|y| = level (Ruiz 2001, with random signs for s).
SOLVE   runs conjugate gradients for the Newton step, in those units. A direction with
        no clear curvature is probed further and further, which finds the bottom of a
        valley or the way off a saddle.
LEAP    tries the Newton step, and shorter ones.
RETURN  goes back to the lowest probe, if no leap did as well.

If f clearly falls, the solve goes on from there, and the units are its new metric.
"""

from vmjax._loop.examination.common import SCALE, blank, reopened
from vmjax._loop.examination.scale import first_probe, metric
from vmjax._loop.examination.verdict import judge, next_probe, note_gain

__all__ = [
    "SCALE",
    "blank",
    "first_probe",
    "judge",
    "metric",
    "next_probe",
    "note_gain",
    "reopened",
]
