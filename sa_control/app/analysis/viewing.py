"""Watching a policy: in a window, or as a video."""

from __future__ import annotations

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.error import DependencyNotInstalled

from sa_control.app.evaluation import Evaluator
from sa_control.core.common.arrays import ceiling_division
from sa_control.core.common.errors import EpisodeError, UsageError, missing_extra
from sa_control.core.common.imports import import_extra
from sa_control.core.common.own_files import write_sealed
from sa_control.core.policies.policy import parts_of
from sa_control.core.tuning.description import EnvDescription

_MOST_GIF_FRAMES = 500  # a GIF is held in memory
_USUAL_RATE = 30  # frames a second, where the environment states none
_FASTEST_GIF = 50  # frames a second; viewers will not play a GIF faster
_GL_CHECK = """
import mujoco
context = mujoco.GLContext(8, 8)
context.make_current()
mujoco.MjrContext(mujoco.MjModel.from_xml_string("<mujoco/>"), 100)
"""


def _has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


class _Watched(gym.Wrapper[Any, Any, Any, Any]):
    """Takes a frame after the reset and each step. If a drawing library is missing, it keeps that error."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.take_frame: Callable[[], None] = lambda: None  # a window draws by itself
        self.error: Exception | None = None

    def reset(self, **arguments: Any) -> Any:
        return self._drawn(partial(self.env.reset, **arguments))

    def step(self, action: Any) -> Any:
        return self._drawn(partial(self.env.step, action))

    def _drawn(self, call: Callable[[], Any]) -> Any:
        try:
            result = call()
            self.take_frame()
        except DependencyNotInstalled as error:
            self.error = error
            raise
        return result


@contextlib.contextmanager
def _drawing(evaluator: Evaluator, mode: str) -> Iterator[tuple[EnvDescription, _Watched]]:
    """Give a copy of the environment that draws itself, for `Evaluator.watch`, which closes it."""
    with evaluator.open() as (description, _):
        env = description.first_env
        if description.is_batched:
            raise UsageError("A vector environment cannot be watched. Give a single one.")
        if mode not in env.metadata.get("render_modes", ()):
            raise UsageError(f"This environment cannot draw itself: it has no {mode!r} render mode.")
        is_mujoco = hasattr(env.unwrapped, "mujoco_renderer")
    backend = _mujoco_backend() if is_mujoco and mode == "rgb_array" else None
    before = os.environ.get("MUJOCO_GL")
    try:
        if backend:
            os.environ["MUJOCO_GL"] = backend  # Gymnasium reads it when it first draws
        watched = _Watched(description.sources[0].make(render_mode=mode))
        try:
            yield description, watched
        except EpisodeError as error:
            raise watched.error or error from None
    except DependencyNotInstalled as error:
        raise missing_extra("Drawing this environment", "video") from error
    finally:
        if backend and before is None:
            del os.environ["MUJOCO_GL"]


def _mujoco_backend() -> str:
    """Find a way to draw. Each is tried in another process, since a backend that does not work may abort."""
    chosen = os.environ.get("MUJOCO_GL")
    for backend in [chosen] if chosen else ["glfw", "egl", "osmesa"] if _has_display() else ["egl", "osmesa"]:
        variables = {**os.environ, "MUJOCO_GL": backend}
        if not subprocess.run([sys.executable, "-c", _GL_CHECK], env=variables, capture_output=True).returncode:
            return backend
    raise UsageError(
        "MuJoCo finds no OpenGL to draw with. Install OSMesa (on Debian, libosmesa6) and set MUJOCO_GL=osmesa, "
        "or set MUJOCO_GL=egl on a machine with a GPU."
    )


def show(evaluator: Evaluator, seeds: list[int]) -> None:
    """Play an episode for each seed in a window."""
    if not _has_display() and "SDL_VIDEODRIVER" not in os.environ:
        raise UsageError("There is no display to open a window on. Use --video out.gif instead.")
    with _drawing(evaluator, "human") as (description, env):
        evaluator.watch(description, env, seeds)


def record(evaluator: Evaluator, seed: int, path: Path) -> None:
    """Write one episode as a GIF or an MP4."""
    suffix = path.suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise UsageError(f"Cannot write a video to {path}. Give a name that ends in .gif or .mp4.")
    imageio = import_extra("imageio.v2", "A video", "video")
    import_extra("imageio_ffmpeg", "A video", "video")
    with _drawing(evaluator, "rgb_array") as (description, env), tempfile.TemporaryDirectory() as scratch:
        horizon = description.full_episode(parts_of(evaluator.policy).parameterisation)[0]
        rate = env.metadata.get("render_fps") or _USUAL_RATE
        draft = Path(scratch, f"draft{suffix}")
        stride = 1
        options = {"fps": rate, "macro_block_size": 2}
        if suffix == ".gif":
            stride = max(ceiling_division(horizon, _MOST_GIF_FRAMES), ceiling_division(int(rate), _FASTEST_GIF))
            options = {"duration": 1000 * stride / rate, "loop": 0}
        with imageio.get_writer(draft, **options) as writer:
            steps = itertools.count()
            env.take_frame = lambda: None if next(steps) % stride else writer.append_data(env.render())
            evaluator.watch(description, env, [seed])
        write_sealed(path, draft.read_bytes())
