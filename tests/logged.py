"""Logs of known plants, simulated by python-control on a finer grid and not by the code under test."""

import control
import numpy as np
import pandas as pd

FINE = 4  # steps in a period, so that a dead time need not be whole periods
STEPS = np.repeat([0.0, 10, -5, 5], [30, 130, 120, 120])


def logged(num, den, dead_time, inputs=STEPS, dt=1.0, noise=0.01, law=None, upset=0.0, seed=0):
    """The plant rests at 60 under an input of 40. A `law` turns each of `inputs` and the output into the input."""
    system = control.c2d(control.ss(control.tf(num, den)), dt / FINE)
    state, waiting, rows = np.zeros(len(system.A)), [0.0] * round(dead_time / dt * FINE), []
    upsets = upset + np.random.default_rng(seed).normal(0, noise, len(inputs))
    for row, (wanted, added) in enumerate(zip(inputs, upsets, strict=True)):
        output = (system.C @ state).item() + added
        move = law(wanted, output) if law else wanted
        rows.append((row * dt, 40 + move, 60 + output))
        for _ in range(FINE):
            waiting.append(move)
            state = system.A @ state + system.B[:, 0] * waiting.pop(0)
    return pd.DataFrame(rows, columns=["Time (s)", "Q1 (%)", "T1 (°C)"])


def pi_law(kp, ki):
    integral = 0.0

    def law(set_point, output):
        nonlocal integral
        integral += ki * (set_point - output)
        return kp * (set_point - output) + integral

    return law
