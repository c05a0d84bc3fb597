"""The `start` and the `end` of the stretch that is to be fitted."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from sa_control.control.logs.clock import Clock
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label

Moment = float | str | datetime.date | datetime.time | np.datetime64


def seconds_at(name: str, given: Moment | None, clock: Clock, first: float) -> float | None:
    """Return the seconds from the log's first row, whose time on the clock is `first`."""
    if given is None:
        return None
    wanted = f"{label(name)} must be seconds from the first row, or a date as the log has them, not {given!r}."
    if not isinstance(given, datetime.date | datetime.time | np.datetime64):
        try:
            seconds = math.nan if isinstance(given, bool) else float(given)
        except (TypeError, ValueError):
            pass
        else:
            if not 0 <= seconds < math.inf:
                raise UsageError(wanted)
            return seconds
    if clock.origin is None:
        raise UsageError(f"the log has no dates, so give {label(name)} as seconds from its first row.")
    try:
        written = (_moment(given, clock.origin, clock.is_day_first) - clock.origin).total_seconds()
    except (ValueError, OverflowError):
        raise UsageError(wanted) from None
    # After a change of the clock, the times differ from what is written.
    as_written = clock.seconds if clock.written is None else clock.written
    nearest = int(np.nanargmin(np.abs(as_written - written)))
    return max(0.0, float(written + clock.seconds[nearest] - as_written[nearest] - first))


def _moment(given: Any, origin: pd.Timestamp, is_day_first: bool) -> pd.Timestamp:
    """What is left out, such as the day or the zone, is as in the log's first row."""
    text = str(given).strip()
    midnight = origin.tz_localize(None).normalize().to_pydatetime()
    moment = pd.Timestamp(parser.parse(text, default=midnight, dayfirst=is_day_first and not text[:4].isdigit()))
    if moment.tzinfo is None:
        return moment.tz_localize(origin.tzinfo)
    if origin.tzinfo is None:
        raise UsageError(f"the log's times have no zone, so give {text!r} without one.")
    return moment
