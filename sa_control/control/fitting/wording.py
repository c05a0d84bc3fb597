"""A model in an engineer's terms. Its times are seconds."""

from __future__ import annotations

import math

from sa_control.control.fitting.models import ProcessModel
from sa_control.control.logs.columns import unit_of
from sa_control.control.logs.log import Log
from sa_control.control.logs.notes import in_words, rounded


def _number(value: float) -> str:
    return f"{rounded(value):g}"


def kind(model: ProcessModel) -> str:
    """Return what the model is made of, as in "two lags and dead time"."""
    structure = model.structure
    parts = ["an integrator"] if structure.integrates else []
    parts += ["a resonance"] if structure.resonates else [[], ["a lag"], ["two lags"]][structure.lags]
    if structure.has_zero:
        parts.append("a lead" if model.zero_time > 0 else "an inverse response")
    *others, last = parts + (["dead time"] if model.dead_time else [])
    return f"{', '.join(others)} and {last}" if others else last


def formula(model: ProcessModel) -> str:
    """Return the transfer function, as in 2·e^(-1.5s) / ((10s + 1)(3s + 1))."""
    top = _number(model.gain) + (f"·({_number(model.zero_time)}s + 1)" if model.structure.has_zero else "")
    top += f"·e^(-{_number(model.dead_time)}s)" if model.dead_time else ""
    factors = ["s"] if model.structure.integrates else []
    if model.structure.resonates:
        factors.append(f"({_number(model.den[0])}s² + {_number(model.den[1])}s + 1)")
    else:
        factors += [f"({_number(lag)}s + 1)" for lag in model.lags]
    return f"{top} / {factors[0]}" if len(factors) == 1 else f"{top} / ({''.join(factors)})"


def facts(model: ProcessModel, log: Log) -> list[list[str]]:
    """Return rows of a name and its value."""
    above, below = (unit_of(name) or f"unit of {name}" for name in (log.output_name, log.input_name))
    rate = " a second" if model.structure.integrates else ""
    units = f"{above.replace('unit of', 'units of', 1)}{rate} for each {below}"
    rows = [["Model", f"{kind(model)}: {formula(model)}"], ["Gain", f"{_number(model.gain)} {units}"]]
    if model.structure.resonates:
        period = math.tau * math.exp(model.shape[1])
        damping = math.exp(model.shape[2])
        rows.append(["Resonance", f"natural period {in_words(period)}, damping ratio {_number(damping)}"])
    elif model.lags:
        rows.append(["Time constant" + "s" * (len(model.lags) - 1), " and ".join(map(in_words, model.lags))])
    if model.structure.has_zero:
        rows.append(["Lead" if model.zero_time > 0 else "Inverse response", in_words(abs(model.zero_time))])
    return [*rows, ["Dead time", in_words(model.dead_time)]]
