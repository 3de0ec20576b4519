"""Whether the result of reading looks like a mouse-tracking study, whatever file it came from.

Trials should start in one place, end in two, last a plausible time and belong to plausible
subjects. `about_paths` says where they do not. `about_measures` says what screens and clocks have
done to some classic measures, so that only those who use them are warned.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, Floats, Message, Remedy, StudyAttrs
from mtssm.reading import history, names, trial_limits
from mtssm.study.selection import Selection

_MOST, _LEAST_TRIALS = 0.9, 8
_UNEQUAL_REACHES, _LONG_GAP = 1.25, 10
_SHORTEST_MS, _LONGEST_MS, _PAUSE_MS = 50, 120_000, 100


def delays(selection: Selection) -> Floats | None:
    """Return the time from each trial's start to its first sample, if its start is known."""
    if (zero := selection.recorded_limit(trial_limits.START)) is None:
        return None
    first = selection.samples[2][np.where(selection.n > 0, selection.first, 0)]
    return np.nan_to_num(first - zero).clip(0)


def sampling_interval(selection: Selection) -> history.Record:
    """Record the trials' ms between samples, unless they have no clock or were resampled.

    A trial's is its mean gap, pauses aside. A median gap is a multiple of a coarse clock's tick.
    """
    first, n = selection.first[selection.active], selection.n[selection.active]
    if not (per_ms := _per_ms(selection)) or not np.ptp(n):
        return {}
    some = slice(None, None, 1 + len(n) // 200)
    means, pause = [], _PAUSE_MS / per_ms
    for start, end in zip(first[some], (first + n)[some], strict=True):
        dx, dy, gaps = (v[start + 1 : end] - v[start : end - 1] for v in selection.samples)
        if len(steps := gaps[gaps > 0]):
            counted = (gaps > 0) | ((gaps == 0) & np.hypot(dx, dy)[gaps == 0].any())  # no copies
            longest = max(pause, 3 * np.median(steps)) if steps.max() >= pause else pause
            means.append(gaps[counted & (gaps < longest)].mean())
    low, usual, high = per_ms * np.percentile(means or [0], [10, 50, 90])
    return {"interval": usual, "intervals": [low, high]}


def _per_ms(selection: Selection) -> int | None:
    return {"ms": 1, "s": 1000}.get(StudyAttrs(selection.variables).time_unit)


def about_paths(selection: Selection) -> Iterator[str]:
    """Yield a warning for each sign that the wrong columns or rows were read."""
    cells = np.flatnonzero(selection.active)
    first, last = selection.first[cells], (selection.first + selection.n - 1)[cells]
    x, y, t = selection.samples
    if len(cells) < _LEAST_TRIALS:
        return
    subject, points = cells // selection.shape[1], x + 1j * y
    ends = pd.DataFrame({"start": x[first], "end": x[last], "right": x[last] > x[first]})
    spread, by_subject = ends.groupby(subject).std().median(), ends.groupby(subject)["right"]
    reach = np.abs(points[last] - points[first])
    read = history.latest(selection.variables, "read").get("arguments", {}).get("columns", {})
    unusual = not names.known("subject", [read.get("subject", "subject")])
    if spread["start"] > max(3 * spread["end"], 0.1 * np.nanmedian(reach)):
        yield Message(NOTES["way_back"], Remedy("name it with x= in mtssm.read.", x=...))
    elif unusual and by_subject.size().min() >= 4 and set(by_subject.mean()) == {0, 1}:
        yield Message(
            NOTES["one_response_each"],
            Remedy("name the right one with subject= in mtssm.read.", subject=...),
        )
    steps = [np.abs(points[np.minimum(first + k + 1, last)] - points[first + k]) for k in range(2)]
    if np.mean((np.max(steps, 0) > reach / 2) & (last - first > 10)) > _MOST:
        yield NOTES["first_samples_jump"]
    per_ms, usual = _per_ms(selection), np.nanmedian(t[last] - t[first])
    if per_ms and np.median(last - first) > 10 and not _SHORTEST_MS < usual * per_ms < _LONGEST_MS:
        advice = "name the column of times with t=, or their unit with time_unit=, in mtssm.read."
        cause = f"The median trial lasts {usual * per_ms:,.0f} ms. If that is wrong,"
        yield Message(cause, Remedy(advice, t=..., time_unit=...))
    gaps = np.maximum(t[first + 1] - t[first], t[last] - t[last - 1])
    moving = np.nanmedian(t[last - 1] - t[first + 1])
    if (odd := gaps > _LONG_GAP * moving).any() and np.median(last - first) > 10:
        yield Message(
            f"In {odd.sum()} trial(s), the first or the last sample lies over {_LONG_GAP} times a "
            "usual trial's duration from the next. Unless someone waited that long, its timestamp "
            "is wrong.",
            Remedy("Leave those trials out with a rule on RT in keep.", keep=...),
        )


def timing_facts(selection: Selection, initiation: pd.Series | None) -> history.Record:
    """Record whether the trials lack their wait, and whether their first times show one."""
    unlogged = initiation is not None and (initiation == 0).mean() > _MOST
    first = selection.samples[2][selection.first[selection.active]]
    return {"no_wait": bool(unlogged), "from_zero": bool(np.mean(first <= 1) > _MOST)}


def about_measures(
    data: xr.Dataset | pd.DataFrame, used: Iterable, sized: bool = True
) -> list[str]:
    """Warn of what makes some measures, if mtssm measured them, unfit for comparing."""
    return list(dict.fromkeys(text for name in used for text in _about_measure(data, name, sized)))


def _about_measure(data: xr.Dataset | pd.DataFrame, name: str, sized: bool) -> Iterator[str]:
    record = history.of_measure(data, name)
    shortest, longest = record.get("reaches", (1, 1)) if sized else (1, 1)
    if name in record.get("lengths", ()) and longest > _UNEQUAL_REACHES * shortest:
        yield Message(
            f"The subjects' reaches differ in size, from {shortest:.4g} to {longest:.4g}, as "
            "when their screens do. MAD, AUC and other lengths grow with the reach, so "
            "subjects and groups can differ by their screens alone.",
            Remedy("Measure with scale=True.", scale_measures=True),
        )
    hidden = name in ("RT", "idle_time", "MAD_time") and not record.get("from_zero")
    if record.get("no_wait") and (hidden or name == "initiation_time"):
        yield Message(
            NOTES["moves_at_once"],
            Remedy("Say when the trials began with start= in mtssm.read.", start=...),
        )
