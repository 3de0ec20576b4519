"""Measure a study's trials, and put the measures in a table, on the grid or into prepared data.

`measure` is the one route from raw samples: it mends, screens, mirrors and measures. What each
measure is stands in `classic`. A record in the log tells later steps which variables are measures.
"""

import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.common import GRID, MtssmError, StudyAttrs, collected, listing, remembered, warn
from mtssm.reading import history
from mtssm.reading.kinds import label, table_column
from mtssm.reading.ragged import set_aside, trial_grid
from mtssm.study import classic, layout, plausibility, practice, trajectory_types, trials
from mtssm.study.classic import LENGTH, MEASURES, UNITS, Measure
from mtssm.study.screening import Screening, screen_trials
from mtssm.study.selection import NOT_KEPT, Selection, criterion, select
from mtssm.study.trajectories import Paths, mirrored, resample, upward
from mtssm.study.trajectory_types import CHANGED, TYPE, TYPES

ENTROPY_STEPS = 101
_SAMPLED, _LEAST_RANGE = 24, 0.05


def measures_for(data: xr.Dataset) -> dict[str, Measure]:
    """Return the described measures that raw or prepared data can have, in the order of menus."""
    timed = StudyAttrs(data).time_unit != "step"
    ordered = sorted(MEASURES.items(), key=lambda item: item[1].place)
    return {name: m for name, m in ordered if m.description and (timed or not m.timed)}


class Measures(pd.DataFrame):
    """A DataFrame that keeps its record of exclusions and units when another is merged into it."""

    @property
    def _constructor(self) -> type:
        return Measures

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> Any:
        super().__finalize__(other, method, **options)
        if method == "merge":
            left = other.input_objs[0] if hasattr(other, "input_objs") else other.left
            self.attrs = dict(left.attrs)
        return self


@dataclass(frozen=True)
class Measured:
    """What `measure` found. Whoever needs it in several forms measures once, and passes this on."""

    selection: Selection
    screening: Screening
    values: pd.DataFrame  # a row for each active cell, which is its index
    points: np.ndarray  # `trajectory_types.shapes`
    scale: bool

    @property
    def ambiguous(self) -> list[str]:
        """The measures whose names the study has for variables of its own."""
        return [name for name in self.values if name in self.selection.variables]

    @cached_property
    def _facts(self) -> history.Record:
        values, screening = self.values, self.screening
        facts = plausibility.timing_facts(self.selection, values.get("initiation_time"))
        units = {name: unit for name in values if (unit := UNITS.get(measure_named(name)))}
        facts["lengths"] = [name for name in units if LENGTH in units[name] and not self.scale]
        facts["samples"] = {name: _sample(values[name].to_numpy()) for name in units}
        facts |= {"layout": screening.layout._asdict(), "reaches": screening.reaches}
        return facts | {"scale": self.scale, "measures": list(values)}

    def record(self, step: str) -> history.Record:
        """Describe the measuring as a step of the log."""
        named = {"ambiguous": self.ambiguous} if step == "measures" else {}
        return history.record(step, {}, {"trials": len(self.values)}, **self._facts, **named)

    def table(self, **more: Any) -> pd.DataFrame:
        """Return the table of `measures` with its warnings. Its record gets any `more` facts."""
        raw, values, screening = self.selection.variables, self.values, self.screening
        notes = [note for note in trials.notes_of(raw) if note in history.SIMULATED]
        notes += screening.announce(layout.measure_notes(screening.layout))
        notes += filter(None, [trajectory_types.untyped_note(values[own_name(raw, TYPE)])])
        renamed: list[str] = []
        variables = set_aside(tabulate(raw, self.selection.active), tuple(values), renamed)
        ours = {name: own_name(raw, name) for name in self.ambiguous}
        values = values.assign(**{new: values[name] for name, new in ours.items()})
        renamed += [f"In a formula, write source_{name} or {new}." for name, new in ours.items()]
        renamed += [
            f"The column {name!r} is yours. mtssm's is called {own_name(raw, name)!r} here."
            for name in (TYPE, CHANGED)
            if name in raw
        ]
        if renamed:
            warn(" ".join(renamed))
        table = Measures(pd.concat([variables, values.reset_index(drop=True)], axis=1))
        table.attrs = {"measured": True, "notes": notes, "files": list(StudyAttrs(raw).files)}
        table.attrs["log"] = history.extended(raw, screening.record, self.record("measures") | more)
        for message in plausibility.about_measures(table, ["MAD", "RT"]):
            warn(message)
        return table

    def on_grid(self) -> xr.Dataset:
        """Lay the measures out on (subject, trial), as numbers; the type is a coordinate."""
        raw, shape = self.selection.variables, self.selection.shape
        values = self.values.reindex(range(len(self.selection.n)))
        types = self.selection.on_grid(values.pop(own_name(raw, TYPE)).to_numpy(object))
        numbers = {name: (GRID, values[name].to_numpy(float).reshape(shape)) for name in values}
        grid = xr.Dataset(numbers, types.coords)
        grid.coords[TYPE] = types.assign_attrs(levels=list(TYPES))
        return grid.assign_attrs(log=history.extended(grid, self.record("with_measure")))


def measures(raw: xr.Dataset, *, keep: Any = None, scale: bool = False) -> pd.DataFrame:
    """Compute MAD, AUC, flips, times, speeds, sample entropy and the type of each trial.

    Names and definitions are those of the R package mousetrap. Each path is moved to start at
    (0, 0) and mirrored to end at the top left. Lengths are in the recording's unit and times in
    ms from the trial's start; data with no timestamps get no times, speeds or accelerations.

    mtssm adds `changes_of_mind`: how often the cursor, having gone a quarter of the way to one
    response, goes a quarter of the way to the other. A measure that has no meaning in the
    study's layout, as this one with responses up, down, left and right, is missing, with a warning.
    As in mousetrap, the tolerance of sample entropy comes from the trials that are measured.

    `trajectory_type` is the nearest of mousetrap's prototypes: straight, curved, or a continuous
    (cCoM), discrete (dCoM) or double (dCoM2) change of mind. `changed_mind` is 1 for those three
    and else 0. Neither depends on `keep`. If the study has a variable of either name, it stays, and
    mtssm's column is called `mtssm_trajectory_type` or `mtssm_changed_mind`. A variable named
    like another measure, such as `RT`, becomes `source_RT`. The measure is then also `mtssm_RT`,
    and a formula must use one of those two.

    Parameters
    ----------
    raw : xarray.Dataset
        What `read` or `datasets` returned.
    keep : xarray.DataArray or array of bool, optional
        The trials to measure, as in `prepare`. Trials that `prepare` leaves out get no row, except
        where reaches straight ahead are a response.
    scale : bool
        Give lengths as shares of each trial's start-end distance, so that screens do not matter.

    Returns
    -------
    pandas.DataFrame
        One row a trial: `subject`, `trial`, the trial variables and the measures.

    See Also
    --------
    with_measure : Add one measure to prepared data.
    bimodality, dip_test : Look for two kinds of trial in a measure.
    plot.trajectory_types : The paths of each type.

    References
    ----------
    Kieslich, P. J., & Henninger, F. (2017). Mousetrap: An integrated, open-source mouse-tracking
    package. *Behavior Research Methods*, 49, 1652-1667.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> table = mtssm.measures(raw, keep=raw["correct"] == 1)
    >>> means = table.groupby("type")[["MAD", "AUC", "RT"]].mean()
    >>> list(means.index)
    ['HF', 'LF', 'NW']
    """
    measured = measure(selection := select(raw, keep), entropy=True, scale=scale)
    n, reason = selection.on_grid(selection.n), selection.on_grid(selection.reason)
    screened = selection.variables.assign(n_samples=n, exclusion=reason)
    screened[trials.FAILED] = selection.failed(keep)
    left_out = practice.left_out(screened, selection.active.reshape(selection.shape))
    return measured.table(criterion=criterion(selection, keep), **left_out)


def own_name(raw: Container, name: str) -> str:
    """Name a measure so that a user's variable of the same name keeps it."""
    return f"mtssm_{name}" if name in raw else name


def measure_named(name: str) -> str:
    """Undo `own_name`."""
    return bare if (bare := name.removeprefix("mtssm_")) in UNITS else name


def about_names(data: xr.Dataset, names: Iterable[str]) -> Iterator[str]:
    """Refuse a measure's name that was the user's too, or warn if their column is gone."""
    for name in set(names) & set(history.latest(data, "measures").get("ambiguous", ())):
        if f"source_{name}" in data:
            cause = f"{name!r} could be your own column or mtssm's measure."
            fix = f"Write source_{name} for yours, or mtssm_{name} for the measure."
            raise MtssmError(f"{cause} {fix}")
        if _as_measured(data, name):
            yield f"{name!r} is mtssm's measure here. Your own column was source_{name}."


def bimodality(values: ArrayLike) -> float:
    """Compute the bimodality coefficient, from the bias-corrected skewness and kurtosis.

    A normal distribution gives 1/3 and a uniform one 5/9. Values above 5/9 are usually read as a
    sign of two kinds of trial, though strong skew alone raises the coefficient too.

    Parameters
    ----------
    values : array or pandas.Series
        At least four numbers, not all equal. Missing values are skipped with a warning.

    See Also
    --------
    dip_test : A test that skew does not mislead.

    References
    ----------
    Pfister, R., Schwarz, K. A., Janczyk, M., Dale, R., & Freeman, J. B. (2013). Good things peak in
    pairs: A note on the bimodality coefficient. *Frontiers in Psychology*, 4, 700.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> by_type = table.groupby("type")["MAD"].agg(mtssm.bimodality)
    """
    finite = _finite_values(values, "bimodality")
    n, scores = len(finite), (finite - finite.mean()) / finite.std()
    return float((scores.skew() ** 2 + 1) / (scores.kurt() + 3 * (n - 1) ** 2 / (n - 2) / (n - 3)))


def dip_test(values: ArrayLike) -> pd.Series:
    """Test whether a distribution has more than one mode, by Hartigan's dip.

    The test takes the values to be independent and continuous: standardise them within subjects
    first, and do not use it on counts, whose every value is a mode.

    Parameters
    ----------
    values : array or pandas.Series
        At least four numbers, not all equal. Missing values are skipped with a warning.

    Returns
    -------
    pandas.Series
        `dip`, the largest distance from the nearest distribution function with one mode, and `p`,
        from a table of the dips of uniform samples. A small p speaks for several modes.

    See Also
    --------
    bimodality : The bimodality coefficient.
    plot.trajectory_types : The kinds of path behind a measure.

    References
    ----------
    Hartigan, J. A., & Hartigan, P. M. (1985). The dip test of unimodality. *The Annals of
    Statistics*, 13, 70-84.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> list(mtssm.dip_test(table["MAD"]).index)
    ['dip', 'p']
    """
    try:
        from diptest import diptest
    except ImportError:  # It has no wheel for Linux on ARM, so mtssm installs without it there.
        fix = "Run pip install diptest, which needs a C++ compiler, or use mtssm.bimodality."
        raise MtssmError(f"dip_test needs the package diptest. {fix}") from None

    finite = _finite_values(values, "dip_test")
    # A tie alone makes a dip of half its share, and a dip of 0.5 / sqrt(n) is significant.
    if (tied := finite.value_counts().max()) > max(1, len(finite) ** 0.5 / 2):
        warn(
            f"{tied} of the {len(finite)} values are equal, and dip_test can take tied values for "
            "a mode. Use a continuous measure that is not rounded."
        )
    return pd.Series(diptest(np.array(finite)), ["dip", "p"])


def _finite_values(values: ArrayLike, function: str) -> pd.Series:
    try:
        series = pd.Series(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        example = 'mtssm.measures(raw)["MAD"]'
        raise MtssmError(f"{function} needs one column of numbers, such as {example}.") from None
    finite = series[np.isfinite(series)]
    n = len(finite)
    if n < 4 or finite.min() == finite.max():
        got = f"got {n}, with {finite.nunique()} distinct value(s)"
        raise MtssmError(f"{function} needs at least 4 numbers that are not all equal; {got}.")
    if n < len(series):
        warn(f"{function} skipped {len(series) - n} missing or infinite value(s).")
    return finite


def tabulate(data: xr.Dataset, active: np.ndarray) -> pd.DataFrame:
    """Tabulate the ids and trial variables of the active cells."""
    names = [*GRID, *(name for name in data.variables if name not in GRID)]
    names = [name for name in names if set(data.variables[name].dims) <= set(GRID)]
    values = {name: trials.grid_values(data, name).ravel()[active] for name in names}
    return pd.DataFrame({name: table_column(data, name, values[name]) for name in names})


def measure(selection: Selection, *, entropy: bool = False, scale: bool = False) -> Measured:
    """Screen a selection, and measure the trials that stay. Sample entropy takes the longest."""
    time_unit = StudyAttrs(selection.variables).time_unit
    if not isinstance(scale, bool | np.bool_):
        raise MtssmError(f"scale must be True or False; got {scale!r}.")
    screening, per_ms = screen_trials(selection, scale=False), 1000 if time_unit == "s" else 1
    timed, tables, moves = time_unit != "step", [], []
    for cells, paths in selection.blocks(ENTROPY_STEPS):
        sideless = screening.sideless[cells]
        paths = _oriented(paths, sideless, screening.layout.unsigned)
        paths = replace(paths, t=paths.t * per_ms)
        values = classic.geometry(paths) | (classic.timing(paths) if timed else {})
        reach = np.hypot(paths.x[paths.last], paths.y[paths.last]) ** scale
        if entropy:
            values["sample_entropy"] = np.zeros(len(cells))  # Its tolerance needs all the blocks.
            moves.append(np.diff(resample(paths, np.zeros(len(cells)), ENTROPY_STEPS)[0]))
            moves[-1] /= reach[:, None]
        for name, entry in MEASURES.items():
            if entry.timed and not timed:
                values.pop(name, None)
            elif entry.compute:
                values[name] = np.where(sideless & entry.sided, np.nan, entry.compute(paths))
            if name in values and LENGTH in entry.unit:
                values[name] = values[name] / reach ** (1 + entry.unit.startswith("squared"))
        tables.append(pd.DataFrame(values, cells))
    table = pd.concat(tables)
    if timed and (waited := plausibility.delays(selection)) is not None:
        times = [name for name in table if UNITS[name] == "ms"]
        table[times] += per_ms * waited[table.index, None]
    if entropy:
        tolerance = classic.TOLERANCE * np.concatenate(moves).std(ddof=1)
        entropies = [classic.sample_entropy(block, tolerance) for block in moves]
        table["sample_entropy"] = np.concatenate(entropies)
    table[table.columns.intersection(screening.layout.meaningless)] = np.nan
    points = trajectory_types.shapes(selection, screening)
    types = trajectory_types.nearest_prototype(points)[table.index]
    changed = np.where(types.isna(), np.nan, types.isin(TYPES[2:]))
    # The factor comes first, so that the numbers stay side by side.
    table.insert(0, own_name(selection.variables, TYPE), types)
    table[own_name(selection.variables, CHANGED)] = changed
    return Measured(selection, screening, table, points, scale)


def measure_once(
    raw: xr.Dataset, selection: Selection, entropy: bool = False, scale: bool = False
) -> Measured:
    """`measure` a selection of `raw`, unless the same trials are `remembered`."""
    compute = partial(measure, selection, entropy=entropy, scale=scale)
    known = remembered(compute, raw, "measures", selection.active.tobytes(), scale)
    return compute() if entropy and "sample_entropy" not in known.values else known


def _oriented(paths: Paths, sideless: np.ndarray, unsigned: bool) -> Paths:
    """Mirror paths to end at the top left, so that a deviation to the other side is positive.

    A `sideless` path has no such side. Its positive side is the left or, if `unsigned`, the side of
    its largest deviation.
    """
    width, height = paths.x[paths.last], paths.y[paths.last]
    across = np.where(sideless | (width > 0), -1.0, 1.0)
    paths = mirrored(paths, across, upward(paths, np.abs(height) < layout.LEVEL * np.abs(width)))
    if not unsigned:
        return paths
    sign = np.where(sideless & (classic.geometry(paths)["MAD"] < 0), -1.0, 1.0)
    upright = np.abs(height) > np.abs(width)
    return mirrored(paths, np.where(upright, sign, 1), np.where(upright, 1, sign))


def _sample(values: np.ndarray) -> list[float]:
    """Return some of a measure's values, from the least to the greatest, to know it again by."""
    distinct = np.unique(values[np.isfinite(values)])
    places = np.linspace(0, len(distinct) - 1, min(len(distinct), _SAMPLED)).astype(int)
    return [float(f"{value:.7g}") for value in distinct[places]]


def _as_measured(data: xr.Dataset, name: str) -> bool:
    """Tell whether a variable still holds a measure's values, or a part or means of them."""
    sample = np.array(history.of_measure(data, name).get("samples", {}).get(name, []))
    values = pd.to_numeric(np.ravel(data[name]), errors="coerce").astype(float)
    if not len(sample) or not len(values := values[np.isfinite(values)]):
        return True
    slack = 1e-6 * np.abs(sample).max()
    inside = sample[0] - slack <= values.min() and values.max() <= sample[-1] + slack
    same = np.isclose(values[values != 0, None], sample, rtol=1e-6, atol=0).any()
    overlap = np.ptp(values) > _LEAST_RANGE * np.ptp(sample) and not StudyAttrs(data).trial_ids
    return bool(inside and (same or overlap))


def is_scaled(data: xr.Dataset | pd.DataFrame) -> bool:
    """Tell whether the measures in some data are shares of each trial's reach."""
    return any(step.get("scale") for step in history.records(data) if "measures" in step)


def unit_of(data: xr.Dataset, name: str) -> str:
    """Return the unit in which some data hold a measure, or none once its values were changed."""
    scaled = history.of_measure(data, name).get("scale")
    unit = UNITS.get(measure_named(name), "") * (name not in data or _as_measured(data, name))
    return unit.replace(LENGTH, "reaches") if scaled else unit


def measure_active(selection: Selection, time_unit: str, entropy: bool) -> pd.DataFrame:
    """Measure the active trials, in the order of the grid; NaN for one with no usable path."""
    cells = np.flatnonzero(selection.active)
    variables = selection.variables.assign_attrs(time_unit=time_unit)
    copy = replace(selection, variables=variables, reason=selection.reason.copy())
    return measure(copy, entropy=entropy).values.reindex(cells).reset_index(drop=True)


def measure_like(
    raw: xr.Dataset, like: xr.Dataset | None, entropy: bool = False, scale: bool = False
) -> Measured:
    """Measure all trials, or those of data that were prepared from `raw`, without warnings.

    The measures are scaled if those in `like` are.
    """
    with collected():
        selection = select(raw, None)
    if like is not None:
        check_source(selection, like)
        analysed = trials.lined_up(like, trials.analysed_mask(like), selection.variables)
        selection.exclude(~analysed.values.ravel(), NOT_KEPT)
        scale = scale or is_scaled(like)
    return measure_once(raw, selection, entropy, scale)


def measures_on_grid(
    raw: xr.Dataset, entropy: bool, like: xr.Dataset | None = None, scale: bool = False
) -> xr.Dataset:
    """Lay the measures of `measure_like` out on the grid of `like`, or else of `raw`."""
    grid = measure_like(raw, like, entropy, scale).on_grid()
    return grid if like is None else grid.reindex(_labels(like))


def _labels(data: xr.Dataset) -> dict[str, xr.DataArray]:
    return {dim: data[dim] for dim in GRID}


def check_types(grid: xr.Dataset, cells: np.ndarray) -> None:
    """Refuse the types of `measures_on_grid` if no trial in `cells` has one; warn of any gaps."""
    types = grid[TYPE].values[cells]
    note = trajectory_types.untyped_note(types)
    if pd.isna(types).all():
        reason = layout.why_missing(grid, "changes_of_mind")
        raise MtssmError(note, reason, "Use a measure such as MAD instead.")
    if note:
        warn(note)


def check_source(selection: Selection, data: xr.Dataset) -> None:
    """Refuse raw data that do not hold the trials of some prepared data."""
    cells, labels = trials.analysed_mask(data), _labels(data)
    recorded = selection.on_grid(selection.active).reindex(labels, fill_value=False).values
    if absent := int((cells & ~recorded).sum()):
        raise MtssmError(f"raw lacks {absent} of these trials. Pass the data that they came from.")
    if "stimulus" in selection.variables and "stimulus" in trials.variables(data):
        sources = selection.variables.reindex(labels), data
        codes = [trials.table(s, ["stimulus"], cells)["stimulus"].factorize()[0] for s in sources]
        pairs = pd.DataFrame(np.column_stack(codes)).drop_duplicates()
        if len(pairs) > pairs.nunique().max():  # Neither is a relabelling of the other.
            reason = "they have different stimuli"
            raise MtssmError(f"raw is not the data that these trials came from: {reason}.")


def same_labels(raw: xr.Dataset, data: xr.Dataset, names: Iterable[str]) -> bool:
    """Tell whether some data still have the raw data's values of some variables, if both do."""
    shared = sorted(set(names) & set(trials.variables(raw)) & set(trials.variables(data)))
    return remembered(lambda: _same_labels(raw, data, shared), raw, "labels", id(data), shared)


def _same_labels(raw: xr.Dataset, data: xr.Dataset, shared: list[str]) -> bool:
    sources, cells = (trial_grid(raw).reindex(_labels(data)), data), trials.analysed_mask(data)
    before, after = (trials.table(source, shared, cells) for source in sources)
    return all(list(map(label, before[name])) == list(map(label, after[name])) for name in shared)


def is_measure(data: xr.Dataset, name: str) -> bool:
    """Tell whether a variable is a classic measure, and not the user's own of the same name."""
    if any("measures" in entry for entry in history.records(data)):
        return layout.of_measure(data, name) is not None
    return name in UNITS and bool(StudyAttrs(data).measured)


def lacking(data: xr.Dataset, outcome: str) -> list[str]:
    """List the classic measures that an outcome names and that the data do not hold."""
    names = dict.fromkeys(re.findall(r"\w+", outcome))
    return [name for name in names if measure_named(name) in (*UNITS, TYPE) and name not in data]


def with_measure(
    data: xr.Dataset, raw: xr.Dataset, outcome: str, *, scale: bool = False
) -> xr.Dataset:
    """Add a classic measure to prepared data, so that it can be fitted on the very same trials.

    Parameters
    ----------
    data, raw : Dataset
        From `mtssm.prepare`, and what that was given.
    outcome : str
        A column of `measures`, or any text that names some, such as "log(RT)" or a whole formula:
        "RT ~ trajectory_type". If the data need nothing for it, they are returned as they are.
    scale : bool
        As for `measures`. If the data hold scaled measures already, the new ones are scaled too.

    See Also
    --------
    measures : All the measures, as a table.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> data = mtssm.with_measure(mtssm.prepare(raw), raw, "MAD")
    >>> data["MAD"].dims
    ('subject', 'trial')
    >>> fit = mtssm.fit(data, "MAD ~ type")
    """
    return add_measures(data, raw, outcome, scale)


def add_measures(
    data: xr.Dataset, raw: xr.Dataset, outcome: str, scale: bool, measured: Measured | None = None
) -> xr.Dataset:
    """Do as `with_measure`, with what `measure_like` has `measured` of these data, if it serves."""
    wanted = lacking(data, outcome)
    if scale:  # All lengths are measured again, so that none is left in another unit.
        wanted += _unedited_lengths(data, raw)
        for name in re.findall(r"\w+", outcome):
            if LENGTH in UNITS.get(name, "") and name not in wanted and not is_measure(data, name):
                warn(f"{name!r} is your own column, which is not scaled. Ours is mtssm_{name}.")
    if not wanted:
        return data
    trials.check_study(data, "with_measure")
    if theirs := [name for name in wanted if name in UNITS and name != CHANGED and name in raw]:
        cause = f"raw has your own {theirs[0]!r}, which these data lack."
        fix = f"Prepare them again to use it, or write mtssm_{theirs[0]} for the measure."
        raise MtssmError(f"{cause} {fix}")
    entropy = "sample_entropy" in map(measure_named, wanted)
    if measured is None or entropy or scale > measured.scale:
        measured = measure_like(raw, data, entropy, scale)
    grid = measured.on_grid().reindex(_labels(data))
    grid = grid.rename({own_name(measured.selection.variables, CHANGED): CHANGED})
    if untimed := [name for name in wanted if measure_named(name) not in grid]:
        raise MtssmError(f"{untimed[0]} needs timestamps, and these data have none.")
    cells = trials.analysed_mask(data)
    if {TYPE, CHANGED} & set(wanted):
        check_types(grid, cells)
    record, sources = measured.record("with_measure"), {n: measure_named(n) for n in wanted}
    record["lengths"] = [name for name in wanted if sources[name] in record["lengths"]]
    record["samples"] = {name: record["samples"].get(sources[name], []) for name in wanted}
    record.update(measures=wanted, arguments={"outcome": outcome}, counts={"trials": cells.sum()})
    for name, source in sources.items():
        kept = cells & pd.notna(trials.grid_values(data, name)) if name in data else cells
        values = GRID, np.where(kept, grid[source], np.nan), grid[source].attrs
        data = data.assign({name: values})
    return data.assign_attrs(measured=1, log=history.extended(data, record))


def _unedited_lengths(data: xr.Dataset, raw: xr.Dataset) -> list[str]:
    """List the unscaled measures whose values are as measured, but for gaps. Warn of the others."""
    names = [n for n in map(str, data) if n in history.of_measure(data, n).get("lengths", ())]
    if not names:
        return []
    grid = measures_on_grid(raw, False, data.drop_attrs(deep=False))
    edited = [n for n in names if (abs(data[n] - grid[measure_named(n)]) > 1e-6).any()]
    if edited:
        warn(f"You changed the values of {listing(edited)}, so they stay as they are, unscaled.")
    return [name for name in names if name not in edited]
