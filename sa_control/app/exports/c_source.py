"""A policy as C99: a source and a header, with no allocation and only math.h."""

from __future__ import annotations

import math
import re
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from string import Template
from typing import NamedTuple

from sa_control.app.exports.formulas import constants, layered, signals
from sa_control.control.controllers.pid import Pid
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import Choices, Decoder, Levels
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import PolicyParts

_LINE_LENGTH = 116  # characters of a table's row, after its indent
_SYSTEM_HEADERS = ("math", "stdio", "stdlib", "string", "stddef", "stdint", "float", "limits", "features", "time")

# Only the checked prefix and numbers enter these texts. A user's names enter a comment, through `_harmless`.
_HEADER = Template("""/* A $kind policy exported by sa-control. */
#ifndef ${PREFIX}_H
#define ${PREFIX}_H

#define ${PREFIX}_OBSERVATIONS $observations /* entries of an observation, flattened */
#define ${PREFIX}_ACTIONS $actions
$defines
/* The entries of an observation, in this order:
$entries
 */

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
$state
} ${prefix}_state;

/* Call it before the first step of each episode. */
void ${prefix}_reset(${prefix}_state *state);

/* Call it once per step. */
void ${prefix}_act(${prefix}_state *state, const double *observation, double *action);

#ifdef __cplusplus
}
#endif
#endif
""")

_SOURCE = Template("""/* A $kind policy exported by sa-control. */
#include "$header"

#include <math.h>

$parts
void ${prefix}_reset(${prefix}_state *state)
{
$reset
}

void ${prefix}_act(${prefix}_state *state, const double *observation, double *action)
{
$act
}
""")

_CLIP = """static double clip(double value, double low, double high)
{
    return fmin(fmax(value, low), high);
}
"""

_PID = Template("""static const struct gains {
    double kp, ki, kd, dt, smoothing, low, high, bias, integral_low, integral_high;
} loops[$count] = {
$rows
};

static double pid(${prefix}_state *state, int i, double error, double proportional, double differentiated)
{
    const struct gains *g = &loops[i];
    const double integral = state->integral[i];
    double direct;

    if (!isfinite(error + proportional + differentiated)) { /* a bad reading: hold the output, and forget nothing */
        state->bad_readings++;
        state->started[i] = 0;
        return state->output[i];
    }
    if (state->started[i]) /* the derivative, through a first-order filter */
        state->rate[i] += g->smoothing * ((differentiated - state->previous[i]) / g->dt - state->rate[i]);
    state->previous[i] = differentiated;
    state->started[i] = 1;
    direct = g->kp * proportional + g->kd * state->rate[i] + g->bias;
    /* Anti-windup: the integral may grow only until the output reaches its limit. */
    state->integral[i] = clip(integral + g->ki * error * g->dt,
                              fmin(integral, g->low - direct), fmax(integral, g->high - direct));
    state->integral[i] = clip(state->integral[i], g->integral_low, g->integral_high);
    state->output[i] = clip(direct + state->integral[i], g->low, g->high);
    return state->output[i];
}
""")

_LAYER = """/* output = weights * input + bias */
static void layer(const double *weights, const double *bias, int rows, int columns, const double *input, double *output)
{
    for (int row = 0; row < rows; row++) {
        double sum = 0.0;
        for (int column = 0; column < columns; column++)
            sum += weights[row * columns + column] * input[column];
        output[row] = sum + bias[row];
    }
}
"""

_CHOOSE = """/* The first of the largest logits, or the first that is NaN. */
static int choose(const double *logits, int count)
{
    int best = 0;
    for (int i = 1; i < count && !isnan(logits[best]); i++)
        if (logits[i] > logits[best] || isnan(logits[i]))
            best = i;
    return best;
}
"""


class _Code(NamedTuple):
    """What one kind of policy puts into the two files."""

    parts: list[str]  # tables and helper functions
    state: list[str]
    reset: list[str]
    act: list[str]
    defines: str = ""


def c_files(parts: PolicyParts, path: Path) -> dict[Path, bytes]:
    """Return the source at `path` and its header. Every name in them starts with the file's stem."""
    prefix = path.stem
    parameterisation = parts.parameterisation
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or prefix.lower() in _SYSTEM_HEADERS:
        raise UsageError(
            f"{prefix!r} cannot start a C name, or is a system header's. Name the file with ASCII letters, digits and "
            "underscores, as in loop.c."
        )
    code = _pid(parameterisation, parts, prefix) if isinstance(parameterisation, Pid) else _layered(parts, prefix)
    header = path.with_suffix(".h")
    fields = {"kind": parameterisation.name, "prefix": prefix, "PREFIX": prefix.upper(), "header": header.name}
    fields |= {
        "observations": str(Flat(parameterisation.spaces.observation).size),
        "actions": str(Flat(parameterisation.spaces.action).size),
    }
    fields |= {"parts": "\n".join(code.parts), "defines": code.defines, "entries": _entries(parts)}
    fields |= {"state": _block(code.state), "reset": _block(code.reset), "act": _block(code.act)}
    return {path: _SOURCE.substitute(fields).encode(), header: _HEADER.substitute(fields).encode()}


def _entries(parts: PolicyParts) -> str:
    """Return the lines of a comment that name the entries. A Dict's are in the order of its sorted keys."""
    given = parts.origin.get("observation_names", ())
    names = Flat(parts.parameterisation.spaces.observation).names("observation", given)
    return "\n".join(f" *   [{index}] {_harmless(name)}" for index, name in enumerate(names))


def _harmless(name: str) -> str:
    """Return a name with nothing that could end a comment or a line."""
    return re.sub(r"[^\w .,:()\[\]%+-]", "_", name)


def _block(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def _table(name: str, rows: Iterable[Iterable[float]]) -> str:
    lines = [
        line for row in rows for line in textwrap.wrap(" ".join(f"{_number(each)}," for each in row), _LINE_LENGTH)
    ]
    return f"static const double {name}[] = {{\n{_block(lines or ['0.0'])}\n}};\n"


def _into_space(levels: Levels, index: int, value: str) -> str:
    """Return the statement that sets one entry of the action."""
    value = f"clip({value}, {_number(levels.low[index])}, {_number(levels.high[index])})"
    if levels.is_integer:
        value = f"rint({value})"
    elif levels.dtype.itemsize < 8:  # the policy was tuned with single-precision actions
        value = f"(float){value}"
    return f"action[{index}] = {value};"


def _pid(parameterisation: Pid, parts: PolicyParts, prefix: str) -> _Code:
    count = len(parameterisation.loops)
    levels = Levels(parameterisation.spaces.action)
    rows = []
    act = ["double error;", ""]
    for index, (gains, loop) in enumerate(
        zip(parameterisation.gains_by_loop(parts.candidate.theta), parameterisation.loops, strict=True)
    ):
        rows.append("{" + ", ".join(map(_number, constants(gains, loop).values())) + "},")
        error, proportional, differentiated = signals(loop, "observation")
        act.append(f"error = {error};")
        act.append(_into_space(levels, index, f"pid(state, {index}, error, {proportional}, {differentiated})"))
    return _Code(
        parts=[_CLIP, _PID.substitute(prefix=prefix, count=count, rows=_block(rows))],
        state=[
            f"double integral[{count}], rate[{count}], previous[{count}], output[{count}];",
            f"int started[{count}];",
            "unsigned long bad_readings; /* that were NaN or infinite, since the reset */",
        ],
        reset=[
            f"for (int i = 0; i < {count}; i++) {{",
            "    state->integral[i] = state->rate[i] = state->previous[i] = 0.0;",
            "    state->output[i] = clip(loops[i].bias, loops[i].low, loops[i].high);",
            "    state->started[i] = 0;",
            "}",
            "state->bad_readings = 0;",
        ],
        act=act,
        defines=f"#define {prefix.upper()}_DT {parameterisation.loops[0].dt!r} "
        "/* the sampling period that the gains assume */\n",
    )


def _layered(parts: PolicyParts, prefix: str) -> _Code:
    entries, layers, zero_for_nan = layered(parts, "C")
    (output,) = Decoder(parts.parameterisation.spaces.action).parts
    tables = ["/* Any normaliser is folded into the first layer, and the action's range into the last. */"]
    sizes = ", ".join(f"layer{depth}[{max(1, len(bias))}]" for depth, (_, bias) in enumerate(layers))
    act = [f"double {sizes};", ""]
    source = "observation"
    memory = len(layers[0][1]) if parts.parameterisation.has_memory else 0
    if memory or len(entries) < Flat(parts.parameterisation.spaces.observation).size:
        inputs = [*(f"observation[{index}]" for index in entries), *(f"state->memory[{at}]" for at in range(memory))]
        picked = ", ".join(inputs) or "0.0 * observation[0]"
        act[:0] = textwrap.wrap(f"const double varying[] = {{{picked}}};", _LINE_LENGTH)
        source = "varying"
    for depth, (weights, bias) in enumerate(layers):
        tables += [_table(f"weights{depth}", weights), _table(f"bias{depth}", [bias])]
        act.append(f"layer(weights{depth}, bias{depth}, {len(bias)}, {weights.shape[1]}, {source}, layer{depth});")
        source = f"layer{depth}"
        if depth < len(layers) - 1:
            act += [f"for (int i = 0; i < {len(bias)}; i++)", f"    {source}[i] = tanh({source}[i]);"]
    each_output = f"for (int i = 0; i < {output.width}; i++)"
    if zero_for_nan:
        largest = _number(sys.float_info.max)
        act += [each_output, f"    {source}[i] = isnan({source}[i]) ? 0.0 : fmax({source}[i], -{largest});"]
    state = []
    reset = []
    if memory:
        state.append(f"double memory[{memory}];")
        reset += [f"for (int i = 0; i < {memory}; i++)", "    state->memory[i] = 0.0;"]
        act += [f"for (int i = 0; i < {memory}; i++)", "    state->memory[i] = layer0[i];"]
    if parts.parameterisation.uses_masks:
        state.append(f"unsigned char action_mask[{output.width}]; /* set it before each step: 0 forbids a choice */")
        reset += [each_output, "    state->action_mask[i] = 1;"]
        act += [each_output, "    if (!state->action_mask[i])", f"        {source}[i] = -HUGE_VAL;"]
    if not state:
        state = ["int unused; /* this policy has no memory */"]
        reset = ["state->unused = 0;"]
        act.append("(void)state;")
    if isinstance(output, Choices):
        at = 0
        for index, (first, count) in enumerate(zip(output.first, output.counts, strict=True)):
            act.append(f"action[{index}] = {_number(first)} + choose({source} + {at}, {count});")
            at += count
        return _Code([*tables, _LAYER, _CHOOSE], state, reset, act)
    act += [_into_space(output, index, f"{source}[{index}]") for index in range(output.width)]
    return _Code([*tables, _LAYER, _CLIP], state, reset, act)
