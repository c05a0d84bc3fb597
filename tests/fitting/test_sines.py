"""Logs of a sine, which show little beyond their own frequency."""

import numpy as np
import pytest
from logged import logged

import sa_control as sa
from sa_control.control.logs.log import on_a_grid
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.series import Signal
from sa_control.control.logs.sines import sine_frequency

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
ROWS = np.arange(900)
SINE = 10 * np.sin(np.maximum(0, ROWS - 60) / 36)


def sine_log(seed):
    """A plant that is nearly a pure delay, under a wandering load."""
    walk = np.random.default_rng(seed + 100).standard_normal(len(ROWS)).cumsum()
    return logged([1], [0.5, 1], 20, SINE, noise=0.06, upset=walk / np.ptp(walk), seed=seed)


def beyond_a_band(values, band=0.4):
    is_stored, last = np.zeros(len(values), dtype=bool), np.inf
    for row, value in enumerate(values):
        if abs(value - last) > band:
            is_stored[row], last = True, value
    return is_stored


def unresolved(inputs):
    stored = Signal("u", 1.0 * ROWS, inputs).only(beyond_a_band(inputs))
    return on_a_grid(
        stored, Signal("y", 1.0 * ROWS, np.random.default_rng(0).random(len(ROWS))), None, Notes()
    ).unresolved


@pytest.mark.parametrize("frequency", [0.01, 0.0431, 0.9])
def test_a_rounded_sine_has_its_frequency_and_other_waves_have_none(frequency):
    wave = np.sin(frequency * ROWS + 1)
    assert sine_frequency((40 + 10 * wave).round(1)) == pytest.approx(frequency, rel=1e-3)
    assert [sine_frequency(each) for each in (np.sign(wave), np.arcsin(wave), wave * (ROWS > 60))] == [None] * 3


def test_a_sine_without_its_start_gives_no_job():
    with pytest.raises(sa.UsageError, match="only one frequency"):
        sa.fit_plant(sine_log(0), 1, 2, start=270).save("job.toml")


def test_a_sines_start_is_worth_more_than_all_that_follows_a_frozen_stretch():
    log = sine_log(0)
    log.iloc[170:240, 1:] = log.iloc[170, 1:].to_numpy()
    plant = sa.fit_plant(log, 1, 2)
    assert "only the part from 0 s to 170 s" in " ".join(plant.notes)
    assert (plant.gain, plant.dead_time + plant.den[-2]) == pytest.approx((1, 20.5), rel=0.05)


def test_an_input_is_frozen_too_although_the_output_read_the_same_just_before():
    log = sine_log(0)
    log.iloc[600:670, 1:] = log.iloc[600, 1:].to_numpy()
    log.iloc[598:600, 2] = log.iloc[600, 2]
    assert "may have changed while the log was frozen" in " ".join(sa.fit_plant(log, 1, 2).notes)


@pytest.mark.parametrize("seed", [0, 5])
def test_a_load_does_not_overturn_the_sign_of_a_close_fit_from_rest(seed):
    log = sine_log(seed)
    for column in log.columns[1:]:
        log[column] = log[column].where(beyond_a_band(log[column]))
    assert sa.fit_plant(log, 1, 2).gain > 0


def test_an_input_that_crept_within_a_dead_band_may_have_moved_sooner_and_a_staircase_has_not():
    wave = 10 * np.sin(ROWS / 100)
    held = wave[np.maximum.accumulate(ROWS * beyond_a_band(wave))]
    delay = np.polyfit(np.gradient(wave), wave - held, 1)[0]
    assert delay < unresolved(wave) < 2 * delay
    assert unresolved(0.5 * (ROWS // 30)) == 0


def test_a_mended_fault_of_the_file_is_not_blamed_for_a_sign_in_doubt():
    log = sine_log(0)[270:].sample(frac=1, random_state=0)
    said = " ".join(sa.fit_plant(log, 1, 2).notes)
    assert "only one frequency" in said and "have been sorted" in said and "the file itself" not in said
