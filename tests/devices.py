"""A mock device that logs what is done to it. Subprocesses import it as `devices:Oven-v0`."""

import os
import signal
import time

import gymnasium as gym
import numpy as np

START = {"kp": 2, "ki": 0.02, "kd": 1}
JOB = {"policy": "pid", "policy_kwargs": START, "rig": True, "seed": 0}


class Oven(gym.Env):
    """Two lags, whose noise no seed repeats, and which have not cooled down by the next episode."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(0, 100, (1,), np.float64)
    dt, steps = 10.0, 40

    def __init__(self, gain=0.6, trips_at=np.inf, fault=None, at=(3, 10), log=None):
        self.gain, self.trips_at, self.fault, self.at, self.log = gain, trips_at, fault, tuple(at), log
        self.noise, self.events = np.random.default_rng(0), []
        self.core = self.heat = 21.0
        self.resets, self.time, self.power, self.hottest = 0, 0, 0.0, []
        self.note("open")

    def note(self, event):
        self.events.append(event)
        if self.log:
            with open(self.log, "a") as file:
                file.write(f"{event}\n")

    def make_safe(self):
        self.power = 0.0
        self.note("safe")

    def close(self):
        self.note("close")

    def reset(self, *, seed=None, options=None):
        self.resets, self.time = self.resets + 1, 0
        self.note("reset")
        self.core, self.heat = 21.0, 21 + 0.1 * (self.heat - 21)
        self.hottest.append([])
        self.misbehave()
        return self.error(), {}

    def step(self, action):
        self.power, self.time = float(action[0]), self.time + 1
        self.note("step")
        self.misbehave()
        self.core += (21 + self.gain * self.power - self.core) / 2.5
        self.heat += (self.core - self.heat) / 8
        self.hottest[-1].append(self.core)
        error, info = self.error(), {"heat": self.heat, "core": self.core}
        return error, -abs(error[0]), self.core > self.trips_at, self.time >= self.steps, info

    def error(self):
        return np.array([45 - self.heat + self.noise.normal(0, 0.05)])

    def misbehave(self):
        if (self.resets, self.time) != self.at or self.fault is None:
            return
        if self.fault == "error":
            raise OSError("the cable is out")
        if self.fault == "hang":
            time.sleep(1.5)
        else:
            os.kill(os.getpid(), getattr(signal, self.fault))


gym.register("Oven-v0", Oven)
