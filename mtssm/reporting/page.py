"""`report`: check the arguments, fill the template and write the file."""

import os
from collections.abc import Collection, Iterator
from datetime import date
from importlib.resources import files
from pathlib import Path

import pandas as pd
import xarray as xr

from mtssm.common.files import replacing
from mtssm.errors import MtssmError, collected
from mtssm.fits.layout import check_fit
from mtssm.fits.state_draws import StateDraws
from mtssm.reporting import origin, paragraph
from mtssm.reporting.blocks import Block, picture


def report(
    fit: xr.DataTree,
    path: str | os.PathLike[str] = "report.html",
    *,
    raw: xr.Dataset | None = None,
    comparison: pd.DataFrame | None = None,
    power: pd.DataFrame | None = None,
    script: str | None = None,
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
        The raw data of the fit, to put the classic measures beside the side model.
    comparison, power : DataFrame, optional
        Tables from `mtssm.compare` and `mtssm.power` to include.
    script : str, optional
        The code or command that made the fit, to be quoted. By default the report names the
        running script or notebook, and gives the call of `mtssm.fit`.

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
        temporary.write_text(_render(fit, raw, comparison, power, script), "utf-8")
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
    script: str | None,
) -> str:
    import jinja2

    from mtssm.reporting import sections
    from mtssm.reporting.path_sections import PathSections
    from mtssm.reporting.side_sections import SideSections

    draws = StateDraws(fit)
    of = {"side": SideSections, "path": PathSections}[draws.posterior.kind](draws, raw)
    contents = {
        "Read this first": of.cautions(),
        "Findings": of.overview(),
        "Data": of.data(),
        "Results": of.results(),
        **of.contents(),
        "Checks": of.checks(),
        "Model comparison": sections.comparison(comparison),
        "Power": sections.power(power),
        "Methods": of.methods(),
        "How this was made": origin.section(of.opened, script),
    }
    made = {title: _collect(part, fit.attrs["warnings"]) for title, part in contents.items()}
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
        date=date.today().isoformat(),
        sections={title: blocks for title, blocks in made.items() if blocks},
    )


def _collect(section: Iterator[Block], said: Collection[str]) -> list[Block]:
    """Run a section, and put mtssm's warnings about it below it, unless they were `said` above."""
    with collected() as raised:
        blocks = [
            block._replace(content=picture(block.content)) if block.kind == "figure" else block
            for block in section
        ]
    notes = [Block("note", text) for text in dict.fromkeys(raised) if text not in list(said)]
    return [*blocks, *notes]
