"""A PID as C."""

from __future__ import annotations

from sa_control.app.exports.c_language import Code, Precision, block
from sa_control.app.exports.formulas import constants, signals
from sa_control.control.controllers.pid import Pid
from sa_control.core.common.arrays import Array
from sa_control.core.policies.codec import Levels

_LAW = """static const struct gains {
    $real kp, ki, kd, dt, smoothing, low, high, bias, integral_low, integral_high;
} loops[$count] = {
$rows
};

/* Takes a reading into the derivative's first-order filter. Returns 0 for a bad reading, which changes nothing. */
static int observe(${prefix}_state *state, int i, $real error, $real proportional, $real differentiated)
{
    const struct gains *g = &loops[i];

    if (!isfinite(error + proportional + differentiated)) {
        state->bad_readings++;
        state->started[i] = 0;
        return 0;
    }
    if (state->started[i])
        state->rate[i] += g->smoothing * ((differentiated - state->previous[i]) / g->dt - state->rate[i]);
    state->previous[i] = differentiated;
    state->started[i] = 1;
    return 1;
}

static $real pid(${prefix}_state *state, int i, $real error, $real proportional, $real differentiated)
{
    const struct gains *g = &loops[i];
    const $real before = state->integral[i];
    $real direct, increase, integral;

    if (!observe(state, i, error, proportional, differentiated))
        return state->output[i];
    direct = g->kp * proportional + g->kd * state->rate[i] + g->bias;
    increase = g->ki * error * g->dt + state->remainder[i];
    /* Anti-windup: the integral may grow only until the output reaches its limit. */
    integral = clip(before + increase, fmin$f(before, g->low - direct), fmax$f(before, g->high - direct));
    if (state->has_tracked) /* which may have left it beyond its own limits, so it comes back without a jump */
        integral = clip(integral, fmin$f(before, g->integral_low), fmax$f(before, g->integral_high));
    else
        integral = clip(integral, g->integral_low, g->integral_high);
    /* In 32 bits a slow integral would stall, so what rounding drops is kept (Kahan). Do not use -ffast-math. */
    state->remainder[i] = sizeof integral < 8 && integral == before + increase ? increase - (integral - before) : 0;
    state->integral[i] = integral;
    state->output[i] = clip(direct + state->remainder[i] + integral, g->low, g->high);
    return state->output[i];
}

/* Sets the integral so that the law would have given this output. */
static void track(${prefix}_state *state, int i, $real error, $real proportional, $real differentiated, $real output)
{
    const struct gains *g = &loops[i];
    $real direct;

    output = isfinite(output) ? clip(output, g->low, g->high) : state->output[i];
    if (observe(state, i, error, proportional, differentiated))
        direct = g->kp * proportional + g->kd * state->rate[i] + g->bias;
    else
        direct = state->output[i] - state->integral[i];
    state->integral[i] = output - direct;
    state->remainder[i] = sizeof output < 8 ? output - state->integral[i] - direct : 0;
    state->output[i] = output;
    state->has_tracked = 1;
}
"""

_TRACK = "void ${prefix}_track(${prefix}_state *state, const $real *observation, const $real *action)"
_ABOUT_TRACK = """
/* In manual, call it once per step in place of ${prefix}_act, with the action that is applied. The change to automatic
 * is then bumpless. */
"""


def pid_code(pid: Pid, theta: Array, prefix: str, precision: Precision) -> Code:
    """Return the law, and the function that follows an action from elsewhere."""
    loops = pid.loops_at(theta)
    count = len(loops)
    levels = Levels(pid.spaces.action)
    rows = []
    act = [f"{precision.real} error;", ""]
    track = act.copy()
    for index, (gains, loop) in enumerate(zip(pid.gains_by_loop(theta), loops, strict=True)):
        texts = [
            precision.limit(value) if name.endswith(("low", "high")) else precision.number(value)
            for name, value in constants(gains, loop).items()
        ]
        rows.append("{" + ", ".join(texts) + "},")
        error, proportional, differentiated = signals(loop, "observation", precision.number)
        arguments = f"state, {index}, error, {proportional}, {differentiated}"
        act += [f"error = {error};", precision.into_space(levels, index, f"pid({arguments})")]
        track += [f"error = {error};", f"track({arguments}, action[{index}]);"]
    signature = precision.filled(_TRACK, prefix=prefix)
    return Code(
        parts=[*precision.helpers_for(levels), precision.filled(_LAW, prefix=prefix, count=count, rows=block(rows))],
        state=[
            f"{precision.real} integral[{count}], remainder[{count}];",
            f"{precision.real} rate[{count}], previous[{count}], output[{count}];",
            f"int started[{count}], has_tracked;",
            "unsigned long bad_readings; /* that were NaN or infinite, since the reset */",
        ],
        reset=[
            f"for (int i = 0; i < {count}; i++) {{",
            "    state->integral[i] = state->remainder[i] = state->rate[i] = state->previous[i] = 0;",
            "    state->output[i] = clip(loops[i].bias, loops[i].low, loops[i].high);",
            "    state->started[i] = 0;",
            "}",
            "state->has_tracked = 0;",
            "state->bad_readings = 0;",
        ],
        act=act,
        defines=f"#define {prefix.upper()}_DT {precision.number(loops[0].dt)} "
        "/* the sampling period that the gains assume */\n",
        declarations=f"{precision.filled(_ABOUT_TRACK, prefix=prefix)}{signature};\n",
        definitions=f"\n{signature}\n{{\n{block(track)}\n}}\n",
    )
