"""Logs whose signals have times of their own, or values that were not measured."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logged import logged

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.control.logs.measured import measured
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.reading import ColumnChoice, read_log
from sa_control.control.logs.series import Signal

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
DT = 10.0
INPUTS = np.repeat([0.0, 1200, -20, 500], [20, 110, 90, 80])
T, U, Y = logged([0.02], [150, 1], 30, INPUTS, DT, noise=0.05).to_numpy().T.round(2)


def clock_of(kind):
    """The cells of a time column, and its name."""
    begins = {"back": "2024-10-27 00:40", "forward": "2024-03-31 00:40"}.get(kind.split()[-1], "2024-05-31 21:40")
    moments = (pd.Timestamp(begins, tz="UTC") + pd.to_timedelta(T, "s")).tz_convert("Europe/Berlin")
    noon = moments - pd.Timedelta(hours=11)
    return {
        "seconds": ([f"{each:g}" for each in T], "Time (s)"),
        "milliseconds": ([f"{1000 * each:.0f}" for each in T], "time_ms"),
        "units in the cells": ([f"{each / 60:.9g} min" if each >= 600 else f"{each:g} s" for each in T], "Time"),
        "Unix": ([f"{1.7e9 + each:.0f}" for each in T], "Timestamp"),
        "ISO": (moments.strftime("%Y-%m-%dT%H:%M:%S%z"), "Time"),
        "day first": (moments.strftime("%d.%m.%Y %H:%M:%S"), "Time"),
        "month names": (moments.strftime("%d-%b-%Y %H:%M:%S").str.upper(), "Time"),
        "German months": (moments.strftime("%d %b %Y %H:%M:%S").str.replace("May", "Mai"), "Zeit"),
        "digits": (moments.strftime("%Y%m%d%H%M%S"), "Timestamp"),
        "digits with a T": (moments.strftime("%Y%m%dT%H%M%S"), "Timestamp"),
        "digits of the day": (noon.strftime("%H%M%S"), "Time"),
        "twelve hours": (noon.strftime("%Y-%m-%d %I:%M:%S"), "Time"),
        "set back": (moments.strftime("%Y-%m-%d %H:%M:%S"), "Time"),
        "set forward": (moments.strftime("%Y-%m-%d %H:%M:%S"), "Time"),
        "zone names, set back": (moments.strftime("%Y-%m-%d %H:%M:%S %Z"), "Time"),
    }[kind]


CLOCKS = (
    *("seconds", "milliseconds", "units in the cells", "Unix", "ISO", "day first", "month names", "German months"),
    *("digits", "digits with a T", "digits of the day", "twelve hours", "set back", "set forward"),
    "zone names, set back",
)
LAYOUTS = "wide", "a time for each tag", "long", "long by tag", "long, on change", "alternate rows"


def saved(layout, clock, has_units=False, separator=",", encoding="utf-8"):
    times, time = clock_of(clock)
    u = [f"{each / 1000:.6g} kW" if each >= 1000 else f"{each:g} W" for each in U] if has_units else U.astype(str)
    y = [f"{each} °C" for each in Y] if has_units else Y.astype(str)
    wide = pd.DataFrame({time: times, "Wärme": u, "T1": y})
    if separator == ";":
        wide[["Wärme", "T1"]] = wide[["Wärme", "T1"]].replace(r"\.", ",", regex=True)
    long = wide.assign(other="3").melt(time, var_name="tag", ignore_index=False)
    changes = np.r_[np.diff(U, prepend=np.nan) != 0, [True] * 2 * len(T)]
    twice = wide.loc[wide.index.repeat(2)]
    twice.iloc[::2, 2], twice.iloc[1::2, 1] = None, None
    own = [wide[[time, "T1"]], wide[[time, "Wärme"]][:-8].set_axis(range(3, len(T) - 5))]
    table = {
        "wide": wide,
        "a time for each tag": pd.concat(own, axis=1),
        "long": long.sort_index(kind="stable"),
        "long by tag": long[["tag", "value", time]],
        "long, on change": long[changes].sort_index(kind="stable"),
        "alternate rows": twice,
    }[layout]
    table.to_csv("log.csv", sep=separator, encoding=encoding, index=False)
    return "log.csv"


def assert_is_clean(path, names=("Wärme", "T1"), **more):
    log = read_log(path, ColumnChoice(*names, **more), Notes())
    assert log.dt == pytest.approx(DT) and log.times == pytest.approx(np.arange(len(T)), abs=1e-4)
    assert log.outputs == pytest.approx(Y) and log.inputs[:-1] == pytest.approx(U[:-1], rel=1e-4)


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from(CLOCKS),
    st.booleans(),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_way_of_saving_gives_the_clean_log_or_names_the_cause(layout, clock, has_units, separator, encoding):
    try:
        assert_is_clean(saved(layout, clock, has_units, separator, encoding))
    except sa.UsageError as error:  # a few stamps alone cannot tell in which of two hours they are
        assert (
            layout == "long, on change" and clock in ("set back", "twelve hours") and "clock is set back" in str(error)
        )


@pytest.mark.parametrize(
    ("line", "more"),
    [("{t}.123 -> pwm:{u},temp:{y}", {}), ("[{t}] pwm = {u}\ttemp = {y} C", {}), ("pwm: {u}\ntemp: {y}", {"dt": DT})],
)
def test_a_serial_monitors_lines_are_read(line, more):
    rows = zip(pd.to_datetime(T, unit="s").strftime("%H:%M:%S"), U, Y, strict=True)
    Path("serial.txt").write_text("\n".join(["Booting", *(line.format(t=t, u=u, y=y) for t, u, y in rows)]))
    assert_is_clean("serial.txt", ("pwm", "temp"), **more)


@pytest.mark.parametrize("layout", ["wide", "long", "a time for each tag"])
def test_without_names_the_signals_are_listed(layout, capsys):
    assert main(["fit", saved(layout, "ISO")]) == 2
    assert f"'T1': 300 values every 10 s, from {Y.min():g} to {Y.max():g}" in capsys.readouterr().err


def test_a_misspelt_tag_gets_a_suggestion():
    with pytest.raises(sa.UsageError, match="Did you mean 'Wärme'"):
        sa.fit_plant(saved("long", "ISO"), "Warme", "T1")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": [f"{each} °{'CF'[at > 200]}" for at, each in enumerate(Y)]}, "in °C and in °F"),
        ({"time": [*clock_of("day first")[0][:200], *clock_of("ISO")[0][200:]]}, "not understood as times"),
        ({"time": np.where(T < 1000, T + 9000, T)}, "runs back after row 100, as when a clock is set back"),
    ],
)
def test_a_column_that_changes_its_form_is_refused(change, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.fit_plant(pd.DataFrame({"time": T, "u": U, "y": Y} | change), "u", "y")


def fitted(u=U, y=Y, **more):
    plant = sa.fit_plant(pd.DataFrame({"time (s)": T, "u": u, "y": y}), "u", "y", **more)
    plant.save("job.toml")
    return plant, " ".join(plant.notes), tomllib.loads(Path("job.toml").read_text("utf-8"))


def assert_is_the_plant(plant, tolerance=0.04):
    assert (plant.gain, plant.den[-2] + plant.dead_time) == pytest.approx((0.02, 180), rel=tolerance)


def test_an_interpolated_export_is_fitted_at_its_points_and_its_variants_cover_the_dead_time():
    stored = slice(None, None, 6)
    plant, said, job = fitted(*(np.interp(T, T[stored], each[stored]).round(4) for each in (U, Y)))
    assert "stored points, which are 60 s apart" in said and job["env_kwargs"]["dt"] == 60
    assert max(each.get("dead_time", 0) for each in job["variants"].values()) >= 30


def test_interpolation_is_found_where_larger_values_have_fewer_decimals():
    lines = np.interp(T, T[::7], Y[::7] + 35)
    y = np.array([float(f"{each:.6g}") for each in lines])
    assert y.min() < 100 < y.max() and measured(Signal("y", T, y), 3, Notes()).signal.period == pytest.approx(70)


def test_a_held_reading_gives_its_own_period_and_noise():
    plant, said, job = fitted(y=Y[np.arange(len(T)) // 3 * 3])
    assert_is_the_plant(plant)
    assert (job["env_kwargs"]["dt"], job["env_kwargs"]["sensor_noise"]) == pytest.approx((30, 0.05), rel=0.25)


@pytest.mark.parametrize(
    ("rows", "words"), [(slice(30, 60), "is frozen in 29 rows"), (slice(210, 240), "only the part")]
)
def test_a_frozen_stretch_is_left_out_and_so_is_what_follows_a_step_that_it_hides(rows, words):
    u, y = U.copy(), Y.copy()
    u[rows], y[rows] = u[rows.start], y[rows.start]
    plant, said, _ = fitted(u, y)
    assert_is_the_plant(plant)
    plant.plot("fit.svg")
    assert words in said and "left out: frozen" in Path("fit.svg").read_text("utf-8")


def test_a_frozen_stretch_is_found_where_the_noise_is_about_one_count():
    y = np.round(Y.mean() + np.random.default_rng(0).normal(0, 0.8, len(T)))
    y[100:160] = y[100]
    assert [reason for reason, _, _ in measured(Signal("y", T, y), 3, Notes()).signal.left_out] == ["frozen"]


def test_a_frozen_stretch_of_a_coarse_sensor_is_found_by_the_only_jump():
    times = np.arange(3000.0)
    y = np.round(30 * np.sin(times / 150) + np.random.default_rng(0).normal(0, 0.1, len(times)))
    y[900:950] = y[900]
    assert measured(Signal("y", times, y), 1, Notes()).frozen == [(pytest.approx(900, abs=6), 949)]


def test_a_sensor_at_its_limit_is_left_out_and_the_set_point_stays_below_it():
    plant, said, job = fitted(y=np.minimum(Y, 78))
    assert_is_the_plant(plant)
    assert "exactly 78" in said and job["env_kwargs"]["set_point"] < 78


@pytest.mark.parametrize("noise", [0, 0.1, 0.3])
@pytest.mark.parametrize("count", [0.001, 0.32])
def test_a_coarse_or_a_smooth_signal_is_not_taken_for_one_that_was_filled_in(noise, count):
    frame = logged([0.02], [150, 1], 30, np.repeat(INPUTS, 4), DT / 4, noise=noise)
    frame.iloc[:, 2] = (frame.iloc[:, 2] / count).round() * count
    assert not read_log(frame.round(3), ColumnChoice(1, 2), Notes()).left_out


def test_a_gain_that_changes_with_the_level_is_said_and_covered():
    levels = np.repeat([0.0, 15, 30, 45, 30, 0], 50)
    frame = logged([1], [100, 1], 20, levels + levels**2 / 45, DT, noise=0.1)
    plant, said, job = fitted(levels, frame.iloc[:, 2])
    gains = [each.get("num", [plant.gain])[-1] for each in job["variants"].values()]
    assert "gain changes with the level" in said and (min(gains), max(gains)) == pytest.approx((1, 3), rel=0.15)
    assert "level" not in fitted()[1]


def test_an_output_that_answers_in_its_own_row_and_a_step_at_a_repeated_time():
    inputs = np.random.default_rng(0).uniform(-1, 1, len(T) + 1)
    _, u, y = logged([2], [40, 1], 0, inputs, DT).to_numpy().T
    plant, said, _ = fitted(u[:-1], y[1:])
    assert (plant.gain, plant.den[0]) == pytest.approx((2, 40), rel=0.03) and "its own row" in said
    rows = np.r_[19, 20:130]
    frame = pd.DataFrame({"time": np.maximum(T[rows], T[20]), "u": U[rows], "y": Y[rows]})
    assert_is_the_plant(sa.fit_plant(frame, "u", "y"))


@pytest.mark.parametrize(
    ("clock", "start", "end"),
    [
        ("seconds", 1000, "2500"),
        ("ISO", "2024-05-31 23:56:40", pd.Timestamp("2024-05-31 22:21:40", tz="UTC")),
        ("day first", "23:56:40", "01.06.2024 00:21:40"),
        ("set forward", "01:56:40", "03:21:40"),
    ],
)
def test_a_stretch_is_chosen_in_seconds_or_dates(clock, start, end):
    log = read_log(saved("long, on change", clock), ColumnChoice("Wärme", "T1", start=start, end=end), Notes())
    assert log.outputs == pytest.approx(Y[100:251]) and log.begins == 1000 and log.input_before == U[99]


@pytest.mark.parametrize(("start", "words"), [(9000, "lasts 2,990 s"), ("noon", "no dates"), (-1, "must be seconds")])
def test_a_stretch_that_is_not_in_the_log_is_refused(start, words):
    with pytest.raises(sa.UsageError, match=words):
        fitted(start=start)


def test_a_poor_fit_names_the_files_fault_before_the_test():
    cells = np.where(np.diff(U, prepend=0) != 0, "x", U.astype(str))
    cells[20:130] = "12 34"
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sa.fit_plant(pd.DataFrame({"time": T, "u": cells, "y": Y}), "u", "y")
    assert "the file itself" in str(said[0].message) and "'12 34'" in str(said[0].message)


def test_a_lost_reading_of_a_tag_is_said():
    rows = pd.concat(pd.DataFrame({"tag": tag, "time (s)": T, "value": own}) for tag, own in {"u": U, "y": Y}.items())
    rows.iloc[100, 2] = np.nan
    assert any("Skipped 1 cell of 'u'" in each for each in sa.fit_plant(rows, "u", "y").notes)
