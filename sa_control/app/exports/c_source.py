"""A policy as C99: a source and a header, with no allocation and only math.h."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sa_control.app.exports.c_language import PRECISIONS, Code, Precision, block
from sa_control.app.exports.c_pid import pid_code
from sa_control.app.exports.formulas import layered
from sa_control.control.controllers.pid import Pid
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import Choices, Decoder
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import PolicyParts

_LINE_LENGTH = 116  # characters of a table's row, after its indent
_SYSTEM_HEADERS = ("math", "stdio", "stdlib", "string", "stddef", "stdint", "float", "limits", "features", "time")

# Only the checked prefix and numbers enter these texts. A user's names enter a comment, through `_harmless`.
_HEADER = """/* A $kind policy exported by sa-control. */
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
void ${prefix}_act(${prefix}_state *state, const $real *observation, $real *action);
$declarations
#ifdef __cplusplus
}
#endif
#endif
"""

_SOURCE = """/* A $kind policy exported by sa-control. */
#include "$header"

#include <math.h>

$parts
void ${prefix}_reset(${prefix}_state *state)
{
$reset
}

void ${prefix}_act(${prefix}_state *state, const $real *observation, $real *action)
{
$act
}
$definitions"""

_LAYER = """/* output = weights * input + bias */
static void layer(const $real *weights, const $real *bias, int rows, int columns, const $real *input, $real *output)
{
    for (int row = 0; row < rows; row++) {
        $real sum = 0;
        for (int column = 0; column < columns; column++)
            sum += weights[row * columns + column] * input[column];
        output[row] = sum + bias[row];
    }
}
"""

_CHOOSE = """/* The first of the largest logits, or the first that is NaN. */
static int choose(const $real *logits, int count)
{
    int best = 0;
    for (int i = 1; i < count && !isnan(logits[best]); i++)
        if (logits[i] > logits[best] || isnan(logits[i]))
            best = i;
    return best;
}
"""


def c_files(parts: PolicyParts, path: Path, precision: Precision = PRECISIONS["double"]) -> dict[Path, bytes]:
    """Return the source at `path` and its header. Every name in them starts with the file's stem."""
    prefix = path.stem
    parameterisation = parts.parameterisation
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or prefix.lower() in _SYSTEM_HEADERS:
        raise UsageError(
            f"{prefix!r} cannot start a C name, or is a system header's. Name the file with ASCII letters, digits and "
            "underscores, as in loop.c."
        )
    if isinstance(parameterisation, Pid):
        code = pid_code(parameterisation, parts.candidate.theta, prefix, precision)
    else:
        code = _layered(parts, precision)
    header = path.with_suffix(".h")
    fields = {"kind": parameterisation.name, "prefix": prefix, "PREFIX": prefix.upper(), "header": header.name}
    fields |= {
        "observations": str(Flat(parameterisation.spaces.observation).size),
        "actions": str(Flat(parameterisation.spaces.action).size),
    }
    fields |= {"parts": "\n".join(code.parts), "defines": code.defines, "entries": _entries(parts)}
    fields |= {"state": block(code.state), "reset": block(code.reset), "act": block(code.act)}
    fields |= {"declarations": code.declarations, "definitions": code.definitions}
    return {path: precision.filled(_SOURCE, **fields).encode(), header: precision.filled(_HEADER, **fields).encode()}


def _entries(parts: PolicyParts) -> str:
    """Return the lines of a comment that name the entries. A Dict's are in the order of its sorted keys."""
    given = parts.origin.get("observation_names", ())
    names = Flat(parts.parameterisation.spaces.observation).names("observation", given)
    return "\n".join(f" *   [{index}] {_harmless(name)}" for index, name in enumerate(names))


def _harmless(name: str) -> str:
    """Return a name with nothing that could end a comment or a line."""
    return re.sub(r"[^\w .,:()\[\]%+-]", "_", name)


def _table(name: str, rows: Iterable[Iterable[float]], precision: Precision) -> str:
    lines = [
        line
        for row in rows
        for line in textwrap.wrap(" ".join(f"{precision.number(each)}," for each in row), _LINE_LENGTH)
    ]
    return f"static const {precision.real} {name}[] = {{\n{block(lines or ['0'])}\n}};\n"


def _layered(parts: PolicyParts, precision: Precision) -> Code:
    entries, layers, zero_for_nan = layered(parts, "C")
    (output,) = Decoder(parts.parameterisation.spaces.action).parts
    tables = ["/* Any normaliser is folded into the first layer, and the action's range into the last. */"]
    sizes = ", ".join(f"layer{depth}[{max(1, len(bias))}]" for depth, (_, bias) in enumerate(layers))
    act = [f"{precision.real} {sizes};", ""]
    source = "observation"
    memory = len(layers[0][1]) if parts.parameterisation.has_memory else 0
    if memory or len(entries) < Flat(parts.parameterisation.spaces.observation).size:
        inputs = [*(f"observation[{index}]" for index in entries), *(f"state->memory[{at}]" for at in range(memory))]
        picked = ", ".join(inputs) or "0 * observation[0]"
        act[:0] = textwrap.wrap(f"const {precision.real} varying[] = {{{picked}}};", _LINE_LENGTH)
        source = "varying"
    for depth, (weights, bias) in enumerate(layers):
        tables += [_table(f"weights{depth}", weights, precision), _table(f"bias{depth}", [bias], precision)]
        act.append(f"layer(weights{depth}, bias{depth}, {len(bias)}, {weights.shape[1]}, {source}, layer{depth});")
        source = f"layer{depth}"
        if depth < len(layers) - 1:
            act += [f"for (int i = 0; i < {len(bias)}; i++)", f"    {source}[i] = tanh{precision.suffix}({source}[i]);"]
    each_output = f"for (int i = 0; i < {output.width}; i++)"
    if zero_for_nan:
        finite = f"fmax{precision.suffix}({source}[i], {precision.number(float(np.finfo(precision.dtype).min))})"
        act += [each_output, f"    {source}[i] = isnan({source}[i]) ? 0 : {finite};"]
    state = []
    reset = []
    if memory:
        state.append(f"{precision.real} memory[{memory}];")
        reset += [f"for (int i = 0; i < {memory}; i++)", "    state->memory[i] = 0;"]
        act += [f"for (int i = 0; i < {memory}; i++)", "    state->memory[i] = layer0[i];"]
    if parts.parameterisation.uses_masks:
        state.append(f"unsigned char action_mask[{output.width}]; /* set it before each step: 0 forbids a choice */")
        reset += [each_output, "    state->action_mask[i] = 1;"]
        act += [each_output, "    if (!state->action_mask[i])", f"        {source}[i] = -INFINITY;"]
    if not state:
        state = ["int unused; /* this policy has no memory */"]
        reset = ["state->unused = 0;"]
        act.append("(void)state;")
    if isinstance(output, Choices):
        at = 0
        for index, (first, count) in enumerate(zip(output.first, output.counts, strict=True)):
            act.append(
                f"action[{index}] = {precision.number(first)} + ({precision.real})choose({source} + {at}, {count});"
            )
            at += count
        return Code([*tables, precision.filled(_LAYER), precision.filled(_CHOOSE)], state, reset, act)
    act += [precision.into_space(output, index, f"{source}[{index}]") for index in range(output.width)]
    return Code([*tables, precision.filled(_LAYER), *precision.helpers_for(output)], state, reset, act)
