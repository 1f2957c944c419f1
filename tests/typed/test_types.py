"""The annotations say what the code takes."""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import numpy as np
import pytest
from mypy import api

import vmjax
from tests.typed.program import RIGHT
from vmjax._api import types
from vmjax._methods.gauss_newton.names import NAMED, FitMethodName
from vmjax._methods.names import MethodName
from vmjax._problem.losses import LOSSES, LossName

PROGRAM = Path(__file__).with_name("program.py")


def test_mypy_flags_the_wrong_calls_and_no_others(monkeypatch):
    monkeypatch.chdir(PROGRAM.parents[2])  # For the settings and the cache.
    report, failure, _ = api.run([str(PROGRAM)])
    flagged = re.findall(r"program\.py:(\d+): error", report)
    lines = enumerate(PROGRAM.read_text().splitlines(), 1)
    marked = {number for number, line in lines if line.endswith("# flagged")}
    assert set(map(int, flagged)) == marked, report + failure


@pytest.mark.parametrize("calls", RIGHT)
@pytest.mark.slow(cases=1)
@pytest.mark.usefixtures("standard_promotion")
def test_the_right_calls_run(calls):
    calls()


@pytest.mark.parametrize(
    ("literal", "names"),
    [(MethodName, vmjax.METHODS), (FitMethodName, NAMED), (LossName, LOSSES)],
    ids=["MethodName", "FitMethodName", "LossName"],
)
def test_a_literal_lists_its_registry(literal, names):
    assert set(typing.get_args(literal)) == set(names)


def named_settings():
    for cls in (getattr(vmjax, name) for name in vmjax.__all__):
        for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
            kinds = field.type, *typing.get_args(field.type)
            # A dtype can be given by name too, but those names are NumPy's.
            if field.name[0] != "_" and str in kinds and np.dtype not in kinds:
                yield pytest.param(cls, field, id=f"{cls.__name__}.{field.name}")


@pytest.mark.parametrize(("cls", "field"), list(named_settings()))
def test_a_setting_lists_the_names_that_it_takes(cls, field):
    with pytest.raises(ValueError, match="The choices are") as refusal:
        cls(**{field.name: "?"})
    taken = re.findall(r"'(.*?)'", str(refusal.value).partition("The choices are")[2])
    parts = [
        p for p in typing.get_args(field.type) if typing.get_origin(p) is typing.Literal
    ]
    assert {name for part in parts for name in typing.get_args(part)} == set(taken)


@pytest.mark.parametrize(
    ("door", "options"),
    [
        (vmjax.minimize, types.MinimizeOptions),
        (vmjax.minimize_batch, types.BatchOptions),
        (vmjax.least_squares, types.FitOptions),
    ],
)
def test_the_overloads_take_the_keywords_of_their_door(door, options):
    hints, parameters = typing.get_type_hints(door), inspect.signature(door).parameters
    own = {n: hints[n] for n, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    assert typing.get_type_hints(options) == own


def test_a_result_takes_its_parameter_at_run_time():
    assert typing.get_origin(vmjax.Result[dict]) is vmjax.Result
    assert typing.get_origin(vmjax.LeastSquaresResult[dict]) is vmjax.LeastSquaresResult
