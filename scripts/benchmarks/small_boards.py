"""The exported PID in single precision beside double, in closed loop, and its change from manual to automatic.

It needs a C compiler, and for the size on an Arduino Uno avr-gcc.
"""

from __future__ import annotations

import contextlib
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import records

import sa_control as sa

STEPS = 1_000_000
LOOPS = {  # the gains, and the plant's time constant in steps
    "quick": ({"Kc": 2, "Ti": 8, "Td": 1}, 10),
    "slow integral": ({"Kc": 0.5, "Ti": 50_000, "Td": 20}, 2_000),
    "integral of 1e-7 a step": ({"kp": 0.05, "ki": 1e-7, "kd": 0}, 50),
}
# A lag of gain 1 about a level of 300, with steps of the set point and of a load, and a stretch in manual.
PROGRAM = """
#include <math.h>
#include <stdio.h>
#include "single.h"
#include "twice.h"
int main(void) {
    single_state a; twice_state b; single_state c; /* c is never in manual */
    double y[2] = {300, 300}, worst = 0, move = 0, ordinary = 0, before = 0, w_before = 0;
    single_reset(&a); twice_reset(&b); single_reset(&c);
    for (long k = 0; k < STEPS; k++) {
        const double goal = k < STEPS / 4 ? 310 : 320, load = k < STEPS / 2 ? 0 : -5;
        const int is_manual = k >= 0.8 * STEPS && k < 0.81 * STEPS;
        float seen[3] = {goal - (float)y[0], y[0], goal}, u = 40, w;
        double exact[3] = {goal - y[1], y[1], goal}, v = 40;
        if (is_manual) { single_track(&a, seen, &u); twice_track(&b, exact, &v); }
        else { single_act(&a, seen, &u); twice_act(&b, exact, &v); }
        single_act(&c, seen, &w);
        if (k == (long)(0.81 * STEPS)) { move = fabs(u - before); ordinary = fabs(w - w_before); }
        before = u; w_before = w;
        y[0] += (300 + u + load - y[0]) / LAG; y[1] += (300 + v + load - y[1]) / LAG;
        worst = fmax(worst, fabs(y[0] - y[1]) / 10);
    }
    printf("%g %g %g", worst, move, ordinary);
}
"""


def measured(gains: dict[str, float], lag: int) -> list[str]:
    plant = {"num": [1], "den": [lag, 1], "dt": 1, "duration": 100}
    with sa.Tuner("SA/Plant-v1", env_kwargs=plant, policy_kwargs=gains) as tuner:
        sa.export(tuner.policy, "single.c", precision="single")
        sa.export(tuner.policy, "twice.c")
    Path("main.c").write_text(PROGRAM)
    subprocess.run(
        ["cc", "-O2", f"-DSTEPS={STEPS}", f"-DLAG={lag}", "main.c", "single.c", "twice.c", "-lm"], check=True
    )
    worst, move, ordinary = map(float, subprocess.check_output(["./a.out"]).split())
    return [f"{worst:.4%}", f"{move:.3g}", f"{ordinary:.3g}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rows = [[name, *measured(*loop)] for name, loop in LOOPS.items()]
        records.print_table(["Loop", "Single from double", "Move at the change", "An ordinary step"], rows)
        if shutil.which("avr-gcc"):
            subprocess.run(["avr-gcc", "-mmcu=atmega328p", "-std=gnu11", "-Os", "-c", "single.c"], check=True)
            subprocess.run(["avr-size", "single.o"], check=True)
