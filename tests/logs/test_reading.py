"""Each form in which a log is saved gives the clean file's numbers, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sa_control as sa
from sa_control.control.logs import cells, tables
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.reading import ColumnChoice, read_log

ROWS, DT = 120, 2.0
TIMES = DT * np.arange(ROWS)
INPUTS = np.where(np.arange(ROWS) % 50 < 20, 10.5, 40.0)
OUTPUTS = np.round(950 + 100 * np.sin(np.arange(ROWS) / 15), 2)
CLEAN = pd.DataFrame({"Time": TIMES, "Q1": INPUTS, "T1": OUTPUTS})
MOMENTS = pd.Timestamp("2025-03-04 23:58:00") + pd.to_timedelta(TIMES, "s")  # which pass midnight


def text(frame=CLEAN, **options):
    return frame.to_csv(index=False, **options)


def timed(times, name="Time", **options):
    return text(CLEAN.assign(Time=times).rename(columns={"Time": name}), **options)


def dated(form, **options):
    return timed(MOMENTS.strftime(form), **options)


def named(*names, **options):
    return text(CLEAN.set_axis(names, axis=1), **options)


def with_row(number, row, content=None):
    lines = (content or text()).splitlines()
    lines[1 + number] = row
    return "\n".join(lines)


BODY = text(header=False)
GROUPED = CLEAN.assign(T1=[f"{each:,.2f}" for each in OUTPUTS])
APART = CLEAN.assign(Time=MOMENTS.strftime("%H:%M:%S"), Date=MOMENTS.strftime("%d.%m.%Y"))[["Date", *CLEAN]]
NUMBERS = {"input": 1, "output": 2}

# The content, and any arguments besides the two names.
EXACT = {
    "clean": (text(), {}),
    "semicolons": (text(sep=";"), {}),
    "decimal commas": (text(sep=";", decimal=","), {}),
    "quoted decimal commas": (text(decimal=","), {}),
    "three decimals": (text(sep=";", decimal=",", float_format="%.3f"), {}),
    "tabs": (text(sep="\t"), {}),
    "tabs and decimal commas": (text(sep="\t", decimal=","), {}),
    "bars": (text(sep="|"), {}),
    "blanks": (text(sep=" "), {}),
    "blanks and decimal commas": (text(sep=" ", decimal=","), {}),
    "aligned": (CLEAN.to_string(index=False), {}),
    "comma and blank": (text().replace(",", ", "), {}),
    "all quoted": (text(quoting=1), {}),
    "exponents": (text(float_format="%.8e"), {}),
    "thousands": (text(GROUPED), {}),
    "thousands with points": (text(GROUPED, sep=";").translate(str.maketrans(",.", ".,")), {}),
    "thousands with blanks": (text(GROUPED, sep=";").replace(",", "\u202f").replace(".", ","), {}),
    "trailing separators": (text(sep=";").replace("\n", ";\n"), {}),
    "trailing separators in the rows": ("Time,Q1,T1\n" + BODY.replace("\n", ",\n"), {}),
    "CR LF": (text().replace("\n", "\r\n"), {}),
    "CR CR LF": (text().replace("\n", "\r\r\n"), {}),
    "CR": (text().replace("\n", "\r"), {}),
    "UTF-8 with a mark": (text().encode("utf-8-sig"), {}),
    "UTF-16": (text(sep="\t").encode("utf-16"), {}),
    "UTF-16 without a mark": (text().encode("utf-16-le"), {}),
    "UTF-16, big-endian": (text().encode("utf-16-be"), {}),
    "Windows": (named("Zeit [s]", "Q1 [%]", "T1 [°C]", sep=";", decimal=",").encode("cp1252"), {}),
    "zeros after a power cut": (text().encode() + b"\0" * 100, {}),
    "title": ('Step test "A, 5\n\nOperator,J\nPeriod,2\n\n' + text(), {}),
    "padded title": ("sep=;\nTrend;;\n04.03.2025;;\n;;\n" + text(sep=";"), {}),
    "long title": ("Setting,1,2,3,4,5,6,7,8,9\n" * 200 + text(), {}),
    "title and numbers": ("Heater test, second run\n" + text(), NUMBERS),
    "title without a header": ("Heater test\n" + BODY, NUMBERS),
    "commented header": ("# made by a logger\n# " + text(sep=" "), {}),
    "no header": (BODY, NUMBERS),
    "no header, from a flag": (BODY, {"input": "1", "output": "2", "time": "0"}),
    "numbers as names": (named("Time", "101", "102"), {"input": "101", "output": "102"}),
    "footer": (text() + "\nEnd of export\n", {}),
    "units in the names": (named("Time (s)", "Q1 (%)", "T1 [°C]"), {}),
    "units in the names, between blanks": ("Time (s) Q1 (%) T1 (C)\n" + BODY.replace(",", " "), {}),
    "the whole name": (named("t", "Q1 (%)", "T1 (°C)"), {"input": "Q1 (%)", "output": "t1"}),
    "a row of units": ("Time,Q1,T1\nms,%,°C\n" + timed(1000 * TIMES, header=False), {}),
    "units in the cells": (text(CLEAN.assign(Q1=CLEAN.Q1.astype(str) + "%", T1=CLEAN.T1.astype(str) + " °C")), {}),
    "a column that only sounds like a time": (text(CLEAN.assign(min=OUTPUTS - 1)), {}),
    "an index": (CLEAN.to_csv(), {}),
    "other columns": (text(CLEAN.assign(Mode="AUTO", Note="a, b")[["Mode", "T1", "Note", "Q1", "Time"]]), {}),
    "a late start": (timed(TIMES + 5000), {}),
    "a negative start": (timed(TIMES - 50), {}),
    "milliseconds": (timed(1000 * TIMES, "time_ms"), {}),
    "milliseconds in camel case": (timed(1000 * TIMES, "TimeMs"), {}),
    "milliseconds by dt": (timed(1000 * TIMES), {"dt": DT}),
    "minutes": (timed(TIMES / 60, "Time (min)"), {}),
    "hours": (timed(TIMES / 3600, "t / h"), {}),
    "Unix time": (timed(1.7e9 + TIMES), {}),
    "Unix milliseconds": (timed((1.7e12 + 1000 * TIMES).astype(int), "timestamp"), {}),
    "a spreadsheet's days": (timed(45_000 + TIMES / 86_400), {}),
    "an unusual name": (timed(TIMES, "Uptime"), {}),
    "no time": (text(CLEAN[["Q1", "T1"]]), {"dt": DT}),
    "only row numbers": (timed(np.arange(ROWS), "Sample"), {"dt": DT}),
    "a time that stands still": (timed(0), {"dt": DT}),
    "ISO dates": (dated("%Y-%m-%d %H:%M:%S"), {}),
    "ISO dates with a zone": (dated("%Y-%m-%dT%H:%M:%S.%f+01:00"), {}),
    "ISO dates in UTC": (dated("%Y-%m-%dT%H:%M:%SZ"), {}),
    "dates between blanks": (dated("%Y-%m-%d %H:%M:%S").replace(",", " "), {}),
    "the day first": (dated("%d/%m/%Y %H:%M:%S"), {}),
    "the month first": (dated("%m/%d/%Y %I:%M:%S %p"), {}),
    "German dates": (dated("%d.%m.%Y %H:%M:%S,000", sep=";", decimal=","), {}),
    "short years": (dated("%d/%m/%y %H:%M:%S"), {}),
    "named months": (dated("%d-%b-%y %H:%M:%S"), {}),
    "the year first": (dated("%Y/%m/%d %H:%M:%S"), {}),
    "times of day": (dated("%H:%M:%S"), {}),
    "times of day with AM": (dated("%I:%M:%S %p"), {}),
    "minutes and seconds": (dated("%M:%S.0"), {}),
    "durations": (timed(pd.to_timedelta(TIMES, "s")), {}),
    "date and time apart": (text(APART, sep=";"), {}),
    "date and time apart, by name": (text(APART, sep=";"), {"time": "Time"}),
    "dates beside seconds": (text(CLEAN.assign(Stamp=MOMENTS)), {}),
    "the newest first": (text(CLEAN[::-1]), {}),
    "shuffled": (text(CLEAN.sample(frac=1, random_state=0)), {}),
    "two rows swapped": (text(CLEAN.iloc[[*range(30), 31, 30, *range(32, ROWS)]]), {}),
    "every row twice": (text(CLEAN.loc[CLEAN.index.repeat(2)]), {}),
    "a row before and after each step": (text(pd.concat([CLEAN[:21].assign(Q1=10.5), CLEAN[20:]])), {}),
    "two exports that overlap": (text(CLEAN[:70]) + text(CLEAN[50:]), {}),
    "a clock that is reset, with dt": (timed(TIMES % 120), {"dt": DT}),
    "an input logged when it changes": (text(CLEAN.assign(Q1=CLEAN.Q1.where(CLEAN.Q1.diff() != 0))), {}),
}
FRAMES = {
    "clean": (CLEAN, {}),
    "by numbers": (CLEAN.set_axis(range(3), axis=1), NUMBERS),
    "an index of dates": (CLEAN[["Q1", "T1"]].set_index(MOMENTS.tz_localize("Europe/Berlin")), {}),
    "a named index": (CLEAN.set_index("Time"), {"input": 0, "output": 1}),
    "durations": (CLEAN.assign(Time=pd.to_timedelta(TIMES, "s")), {}),
    "text": (CLEAN.astype(str), {}),
    "nullable": (CLEAN.convert_dtypes(), {}),
    "objects": (CLEAN.astype(object), {}),
}
# Row 30 loses its output.
DAMAGED = {
    "Bad": (with_row(30, "60,40,Bad"), "1 cell of 'T1'"),
    "empty": (with_row(30, "60,40,"), "1 cell of 'T1'"),
    "infinite": (with_row(30, "60,40,inf"), "1 cell of 'T1'"),
    "cut off": (with_row(30, "60,40"), "1 cell of 'T1'"),
    "a fault code": (with_row(30, "60,-9999,-9999"), "1 cell of 'Q1'"),
    "a dropout": (with_row(30, "60,40,0"), "1 lone spike"),
    "no time": (with_row(30, "#N/A,40,1040.93"), "1 row without a time"),
    "too many cells": (with_row(30, "60,40,0,1040.93"), "1 row with the wrong number"),
    "too few, between blanks": (with_row(30, "60 1040.93", text(sep=" ")), "1 row with the wrong number"),
    "with decimal commas": (with_row(30, "60;40;I/O Timeout", text(sep=";", decimal=",")), "1 cell of 'T1'"),
    "a status": (with_row(30, "60,40,1040,Bad", text(CLEAN.assign(Quality="Good"))), "1 cell of 'T1'"),
}
REFUSED = {
    "a wrong name": (text(), {"input": "Q11"}, "Did you mean 'Q1'.*0 'Time', 1 'Q1', 2 'T1'"),
    "a number too large": (text(), {"output": 3}, "no such column"),
    "a name without a header": (BODY, {}, "no header.*from 0 to 2"),
    "a name twice": ("Time,Q1,T1,T1\n" + BODY.replace("\n", ",1\n"), {}, r"columns \[2, 3\].*--output"),
    "one column twice": (text(), {"output": "Q1"}, "different columns"),
    "no time": (text(CLEAN[["Q1", "T1"]]), {}, "--time.*--dt"),
    "only row numbers": (timed(np.arange(ROWS), "Sample"), {}, "--time.*--dt"),
    "row numbers beside times, with no header": (CLEAN.to_csv(header=False), {"input": 2, "output": 3}, "--time"),
    "two times": (text(CLEAN.assign(**{"Time 2": 3 * TIMES})), {}, "'Time' and 'Time 2'.*--time"),
    "words as times": (timed("early"), {}, "'early'.*--dt"),
    "a time that stands still": (timed(0), {}, "never changes.*--dt"),
    "a clock that is reset": (timed(TIMES % 120), {}, "runs back after row 60.*--dt"),
    "one wrong date": (with_row(30, "1970-01-01 00:00:00,40,1040", dated("%F %T")), {}, "mostly gaps"),
    "dt against the dates": (dated("%F %T"), {"dt": 1}, "2 s apart. Leave dt out"),
    "commas for both": (text(float_format="%.2f").replace(".", ","), NUMBERS, "decimal marks too.*semicolons"),
    "no numbers": (text(CLEAN.assign(T1="Bad")), {}, "'T1' holds no numbers.*'Bad'"),
    "few rows": (text(CLEAN[:5]), {}, "only 5 rows"),
    "only a header": ("Time,Q1,T1\n", {}, "no table of numbers"),
    "prose": ("Dear colleague,\nhere is the log.\n", {}, "no table of numbers"),
    "empty": ("", {}, "empty"),
    "only a byte-order mark": ("\ufeff", {}, "empty"),
    "a spreadsheet": (b"PK\x03\x04" + bytes(100), {}, "Save it as CSV"),
    "binary": (bytes(range(1, 256)) + bytes(range(256)), {}, "binary"),
    "an open quote": (with_row(30, '60,40,"1040'), {}, "does not fit the table"),
}


def read(folder, content, arguments):
    source, notes = content, Notes()
    if not isinstance(content, pd.DataFrame):
        (source := folder / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(source, ColumnChoice(**{"input": "Q1", "output": "T1"} | arguments), notes), notes


def assert_is_clean(log, rows=slice(None)):
    assert log.dt == pytest.approx(DT, rel=1e-6)
    np.testing.assert_allclose(log.times, np.arange(ROWS)[rows], atol=1e-4)
    np.testing.assert_allclose(log.inputs[: ROWS - 1], INPUTS[:-1], rtol=1e-4)
    np.testing.assert_allclose(log.outputs, OUTPUTS[rows], rtol=1e-12)


@pytest.mark.parametrize("form", EXACT)
def test_a_file_in_any_form_gives_the_clean_numbers(tmp_path, form):
    assert_is_clean(read(tmp_path, *EXACT[form])[0])


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_gives_the_clean_numbers_and_is_left_alone(tmp_path, form):
    frame, before = FRAMES[form][0], FRAMES[form][0].copy()
    assert_is_clean(read(tmp_path, *FRAMES[form])[0])
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("form", DAMAGED)
def test_a_damaged_row_is_skipped_and_that_is_said(tmp_path, form):
    content, words = DAMAGED[form]
    log, notes = read(tmp_path, content, {})
    assert_is_clean(log, np.arange(ROWS) != 30)
    assert words in " ".join(notes.remarks)


@pytest.mark.parametrize("form", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, form):
    content, arguments, words = REFUSED[form]
    with pytest.raises(sa.UsageError, match=f"log.csv: .*{words}"):
        read(tmp_path, content, arguments)


@pytest.mark.parametrize("form", ["clean", "decimal commas", "ISO dates", "date and time apart", "footer"])
def test_a_file_read_in_many_chunks_gives_the_same(tmp_path, monkeypatch, form):
    monkeypatch.setattr(tables, "_CELLS_AT_ONCE", 21)
    assert_is_clean(read(tmp_path, *EXACT[form])[0])


def test_a_large_step_without_a_unit_is_warned_about(tmp_path):
    log, notes = read(tmp_path, timed(1000 * TIMES), {})
    assert log.dt == 2000 and "--dt" in notes.warnings[0]


def test_a_coarse_clock_is_spread_over_its_rows(tmp_path):
    log, notes = read(tmp_path, dated("%d.%m.%Y %H:%M", sep=";"), {"dt": DT})
    assert_is_clean(log)
    assert "share their time" in " ".join(notes.remarks)


def test_uneven_rows_keep_their_times_and_the_input_its_integral(tmp_path):
    times = TIMES + np.random.default_rng(0).uniform(0, 0.8 * DT, ROWS)
    log, notes = read(tmp_path, timed(times), {})
    np.testing.assert_allclose(log.times * log.dt, times - times[0], atol=1e-5)
    held = INPUTS[:-1] @ np.diff(times) + INPUTS[-1] * (len(log.inputs) * log.dt - np.ptp(times))
    assert log.inputs.sum() * log.dt == pytest.approx(held)
    assert "uneven" in " ".join(notes.remarks)


def test_a_gap_is_said_and_one_that_hides_a_step_is_warned_about(tmp_path):
    log, notes = read(tmp_path, text(CLEAN.drop(range(25, 40))), {})
    assert_is_clean(log, np.r_[:25, 40:ROWS])
    assert "1 gap" in " ".join(notes.remarks) and not notes.warnings
    assert "changes within a gap" in read(tmp_path, text(CLEAN.drop(range(15, 30))), {})[1].warnings[0]


def test_a_switch_is_read_as_0_and_1(tmp_path):
    for on, off in (("ON", "OFF"), (True, False)):
        log, _ = read(tmp_path, text(CLEAN.assign(Q1=np.where(INPUTS > 20, on, off))), {})
        np.testing.assert_array_equal(log.inputs[:ROWS], INPUTS > 20)


def test_too_many_rows_or_bytes_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(tables.MAX_LOG_BYTES + 1)
    with pytest.raises(sa.UsageError, match="too large"):
        sa.fit_plant(tmp_path / "huge.csv", 1, 2)
    monkeypatch.setattr(tables, "MAX_LOG_ROWS", 100)
    monkeypatch.setattr(pd, "read_csv", None)
    for content in (text() * 10, CLEAN):
        with pytest.raises(sa.UsageError, match="too large"):
            read(tmp_path, content, {})


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=5),
    st.sampled_from([1, 2, 4]),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
)
def test_numbers_in_any_locale_are_read_as_they_were_written(integers, decimals, marks):
    values = np.array(integers) / 10**decimals
    texts = [f"{each:,.{decimals}f}".translate(str.maketrans({",": marks[0], ".": marks[1]})) for each in values]
    np.testing.assert_array_equal(cells.numbers(pd.Series(texts), cells.decimal_mark(texts, ";")), values)
