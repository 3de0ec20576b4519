"""`report`: check the arguments, fill the template and write the file."""

import os
import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, MtssmWarning
from mtssm.files import replacing
from mtssm.fits.layout import check_fit
from mtssm.reporting import paragraph
from mtssm.reporting.blocks import Block


def report(
    fit: xr.DataTree,
    path: str | os.PathLike[str] = "report.html",
    *,
    raw: xr.Dataset | None = None,
    comparison: pd.DataFrame | None = None,
    power: pd.DataFrame | None = None,
) -> Path:
    """Write a fit's findings, data, figures, checks and methods to one HTML file.

    The file has no script and needs no network, so it can be mailed or printed.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit` or `mtssm.load`.
    path : str or Path
        The .html file to write. An older one is replaced.
    raw : Dataset, optional
        The raw data of the fit, to put the classic measures beside the model.
    comparison, power : DataFrame, optional
        Tables from `mtssm.compare` and `mtssm.power` to include.

    Returns
    -------
    Path
        The file that was written.
    """
    check_fit(fit)
    if raw is not None and not (isinstance(raw, xr.Dataset) and "n_samples" in raw):
        raise MtssmError("raw must be what mtssm.read returned, before mtssm.prepare.")
    _check_table("comparison", comparison, "compare", "elpd elpd_diff dse")
    _check_table("power", power, "power", "subjects stimuli contrast power lower upper")
    with replacing(path) as temporary:
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise MtssmError(f"A report is an HTML file, so end its name in .html; got {path}.")
        temporary.write_text(_render(fit, raw, comparison, power), "utf-8")
    return Path(path).expanduser()


def _check_table(argument: str, table: object, source: str, columns: str) -> None:
    if table is None:
        return
    if not isinstance(table, pd.DataFrame) or table.empty or set(columns.split()) - set(table):
        raise MtssmError(f"{argument} must be the table that mtssm.{source} returns.")


def _render(
    fit: xr.DataTree,
    raw: xr.Dataset | None,
    comparison: pd.DataFrame | None,
    power: pd.DataFrame | None,
) -> str:
    import jinja2

    from mtssm.reporting import sections

    of = sections.Sections(fit)
    contents = {
        "Read this first": of.cautions(),
        "Findings": of.overview(),
        "Data": of.data(),
        "Results": of.results(),
        "Time course": of.timing(),
        "Subjects and their states": of.subjects(),
        "Classic measures": of.classic(raw),
        "Checks": of.checks(),
        "Model comparison": sections.comparison(comparison),
        "Power": sections.power(power),
        "Methods": of.methods(),
    }
    template = jinja2.Template(
        files(__package__).joinpath("report.html").read_text("utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return template.render(
        formula=fit.attrs["formula"],
        size=paragraph.size(of.spec),
        simulated=paragraph.simulated(of.spec.data),
        sections={title: found for title, part in contents.items() if (found := _collect(part))},
    )


def _collect(section: Iterator[Block]) -> list[Block]:
    """Run a section, and put mtssm's warnings about it where its reader will see them."""
    with warnings.catch_warnings(record=True, action="always", category=MtssmWarning) as raised:
        blocks = list(section)
    notes = []
    for found in raised or []:
        if issubclass(found.category, MtssmWarning):
            notes.append(Block("note", str(found.message)))
        else:
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
    return [*blocks, *dict.fromkeys(notes)]
