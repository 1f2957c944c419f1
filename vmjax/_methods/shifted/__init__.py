"""Shifted variable metric methods, H = zeta I + A."""

from vmjax._methods.protocol import Method
from vmjax._methods.shifted.dense import ShiftedBroyden
from vmjax._methods.shifted.limited import LimitedShifted

__all__ = ["LimitedShifted", "ShiftedBroyden"]

NAMED: dict[str, Method] = {
    "shifted-bfgs": ShiftedBroyden(),
    "shifted-dfp": ShiftedBroyden(eta=0.0, relaxation="adaptive"),
    "shifted-hybrid": ShiftedBroyden(growth=10.0),
    **{
        f"shifted-{update}": LimitedShifted(update, growth=10.0)
        for update in ("t1", "sbc", "snsbc", "nsbc", "dvsbc", "nbc")
    },
    "var1": LimitedShifted("var1"),
    "var2": LimitedShifted("var2"),
}
