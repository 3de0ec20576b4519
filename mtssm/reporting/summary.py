"""What a person wants to see of a study or a fit in a cell, in place of a tree of arrays."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import MtssmError, Overview, counted
from mtssm.fits import Fit, Fitted, StateDraws
from mtssm.reporting import paragraph
from mtssm.reporting.counts import by_reason, count_aside
from mtssm.reporting.findings import findings
from mtssm.study import is_measure, practice, roles, trials
from mtssm.workflow.choices import variable_contents

_MOST_VARIABLES = 15


def overview(source: xr.Dataset | pd.DataFrame | Fit) -> Overview:
    """Sum up a study or a fit: its size, its variables, what was left out and what was found.

    Parameters
    ----------
    source : Dataset, DataFrame or DataTree
        From `mtssm.read`, `mtssm.prepare`, `mtssm.measures` or `mtssm.fit`.

    Returns
    -------
    Overview
        It shows as HTML in a notebook, and prints as text. `title` and `sections` hold its words.

    See Also
    --------
    exclusions : Every trial that was left out, and the counts by subject.
    report : All of a fit's tables and figures, in one file.

    Examples
    --------
    >>> print(mtssm.overview(mtssm.datasets.demo(subjects=6)).title)
    Raw data: 288 simulated trials of 6 subjects and 48 stimuli
    """
    if isinstance(source, xr.DataTree | Fitted | StateDraws):
        return _of_fit(StateDraws.of(source))
    data = trials.from_table(source)
    if not isinstance(data, xr.Dataset) or not {"n_samples", "angle", trials.ROW} & set(data):
        makers = "mtssm.read, mtssm.prepare, mtssm.measures or mtssm.fit"
        raise MtssmError(f"overview takes what {makers} returned; got a {type(source).__name__}.")
    trials.check_study(data, "overview")
    raw = "angle" not in data and trials.ROW not in data
    cells = data["n_samples"].to_numpy() > 0 if raw else trials.analysed_mask(data)
    kind = "Raw data" if raw else "Prepared data" if "angle" in data else "Table of trials"
    steps = f", at {counted(data.sizes['step'], 'time step')}" if "angle" in data else ""
    measures = [name for name in trials.variables(data) if is_measure(data, name)]
    aside = count_aside(data, [])
    sections = {
        "Variables": _variables(data.drop_vars(measures)),
        "Roles": _roles(data, cells),
        "Measures": [", ".join(measures)] * bool(measures),
        "Left out": _left_out(by_reason(data, []))
        + [f"Practice and the like: {aside:,}"] * bool(aside),
        "Notes": trials.notes_of(data),
    }
    return Overview(f"{kind}: {paragraph.size_of(data, cells)}{steps}", sections)


def _of_fit(draws: StateDraws) -> Overview:
    opened = draws.posterior
    spec, data = opened.spec, opened.spec.data
    aside = paragraph.aside(spec)
    unused = set(trials.variables(data)) - {*spec.design.frame, "subject"}
    sections = {
        "Warnings": list(opened.attrs.warnings),
        "Findings": list(findings(draws)),
        "Model": [f"Outcome: {opened.scale.axis}", f"Intervals: {opened.intervals}"],
        "Variables": _variables(data.drop_vars(unused)),
        "Roles": _roles(data, trials.analysed_mask(data)),
        "Left out": _left_out(paragraph.left_out(spec)) + [aside] * bool(aside),
        "Notes": trials.notes_of(data),
    }
    title = f"The {opened.name}, {opened.attrs.formula}, on {paragraph.size(spec)}"
    return Overview(title, sections)


def _variables(data: xr.Dataset) -> list[str]:
    """List the variables that vary, the likeliest conditions first."""
    described = variable_contents(data)
    lines = [f"{name}: {holds}" for name, holds in described.items()]
    rest = ", ".join(list(described)[_MOST_VARIABLES:])
    return lines[:_MOST_VARIABLES] + [f"Also: {textwrap.shorten(rest, 300)}"] * bool(rest)


def _roles(data: xr.Dataset, analysed: np.ndarray) -> list[str]:
    sources = practice.marks(data, analysed)
    return [*roles.described(data), *(f"Practice: {source}" for source in sources)]


def _left_out(counts: pd.DataFrame) -> list[str]:
    return [f"{why}: {paragraph.removed(row)}" for why, row in counts.iterrows()]
