"""`report`: check the arguments, fill the template and write the file.

The last section says where the report came from: its files, and the code that made it.
"""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext
from datetime import date
from importlib.resources import files
from pathlib import Path
from threading import current_thread, main_thread

import pandas as pd
import xarray as xr

from mtssm import models
from mtssm.common import StudyAttrs, counted, painter, remembering, replacing, user_path
from mtssm.errors import MtssmError, collected
from mtssm.fits import Fit, Fitted, StateDraws
from mtssm.reporting import paragraph
from mtssm.reporting.blocks import Block
from mtssm.study.trials import notes_of

_MOST_FILES = 300
_OPTIONS = "family stimuli filter intervals time_varying population sigma slopes seed"


@remembering()
def report(
    fit: Fit,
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

    See Also
    --------
    findings, methods : The report's sentences, as text.
    save : Keep the fit itself.

    Examples
    --------
    >>> fit = mtssm.fit(mtssm.measures(mtssm.datasets.demo()), "MAD ~ type")
    >>> mtssm.report(fit, "mad.html").name
    'mad.html'
    """
    draws = StateDraws.of(fit)
    if raw is not None and not (isinstance(raw, xr.Dataset) and "n_samples" in raw):
        raise MtssmError("raw must be what mtssm.read returned, before mtssm.prepare.")
    _check_table("comparison", comparison, "compare", "elpd elpd_diff dse")
    _check_table("power", power, "power", "subjects stimuli contrast power lower upper")
    with replacing(path) as temporary, painter.at_hand(), ThreadPoolExecutor(1) as ahead:
        if temporary.suffix.lower() not in (".html", ".htm"):
            raise MtssmError(f"A report is an HTML file, so end its name in .html; got {path}.")
        drawing = ahead.submit(draws.posterior.condition, draws, {}, None)
        from mtssm.reporting import sections  # It loads Altair.
        from altair.utils.schemapi import debug_mode  # isort: skip

        of = sections.Sections(draws, raw)
        main = {"Read this first": of.cautions(), "Findings": of.overview(), "Data": of.data()}
        main |= {"Results": of.results(), "Time course": of.timing(), "Methods": of.methods()}
        appendix = of.contents() | {
            "Checks": of.checks(),
            "Model comparison": sections.comparison(comparison),
            "Power": sections.power(power),
            "How this was made": provenance(of.opened, script),
        }
        first = ["Data", sections.MORE_DATA, "Checks"]
        # Altair would validate each part of each chart. Its switch is one for all threads.
        with debug_mode(False) if current_thread() is main_thread() else nullcontext():
            made = _made(main | appendix, first, sections.MULTIVERSE, drawing)
        temporary.write_text(_render(of.opened, made, list(appendix)), "utf-8")
    return user_path(path)


def _check_table(argument: str, table: object, source: str, columns: str) -> None:
    if table is None:
        return
    if not isinstance(table, pd.DataFrame) or table.empty or set(columns.split()) - set(table):
        raise MtssmError(f"{argument} must be the table that mtssm.{source} returns.")


def _made(
    sections: dict[str, Iterator[Block]], first: list[str], slow: str, drawing: Future
) -> dict[str, tuple]:
    """Run the sections, beside the `drawing` of the states and beside the painter.

    The `first` need no states, and their figures take longest. The `slow` one samples, so it has a
    thread of its own.
    """
    with ThreadPoolExecutor(1) as queue, ThreadPoolExecutor(1) as aside:
        made = {title: _collect(sections[title], queue) for title in first}
        beside = aside.submit(_collect, sections[slow], queue)
        drawing.exception()  # This waits. A model that has no states refuses, and needs none.
        rest = [title for title in sections if title not in (*first, slow)]
        made |= {title: _collect(sections[title], queue) for title in rest}
        return {title: made.get(title) or beside.result() for title in sections}


def _collect(section: Iterator[Block], queue: Executor) -> tuple[list[Block], list[str]]:
    """Run a section, and return its blocks with mtssm's warnings. `queue` paints the figures."""
    with collected() as raised:
        blocks = [
            block._replace(content=queue.submit(painter.picture, block.content))
            if block.kind == "figure"
            else block
            for block in section
        ]
    return blocks, raised


def _render(opened: Fitted, made: dict[str, tuple], appendix: list[str]) -> str:
    """Fill the template. A warning stands once, below the first section that raised it."""
    import jinja2

    source = files(__package__).joinpath("report.html").read_text("utf-8")
    trim: dict = {"trim_blocks": True, "lstrip_blocks": True}
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, **trim)
    shown, sections = [*opened.attrs.warnings, *notes_of(opened.spec.data)], {}
    for title, (blocks, raised) in made.items():
        shown += (notes := [text for text in dict.fromkeys(raised) if text not in shown])
        sections[title] = [*blocks, *(Block("note", text) for text in notes)]
    return template.render(
        formula=opened.attrs.formula,
        size=paragraph.size(opened.spec),
        simulated=paragraph.simulated(opened.spec.data),
        date=date.today().isoformat(),
        sections={title: blocks for title, blocks in sections.items() if blocks},
        appendix=next(title for title in appendix if sections[title]),
    )


def provenance(opened: Fitted, script: str | None) -> Iterator[Block]:
    """Name the files that were read, and quote the script or else the call that made the fit."""
    names = list(StudyAttrs(opened.spec.data).files)
    if names:
        more = f", and {len(names) - _MOST_FILES} more" * (len(names) > _MOST_FILES)
        listed = ", ".join(names[:_MOST_FILES]) + more
        yield Block("text", f"Read from {counted(len(names), 'file')}: {listed}.")
    else:
        yield Block("text", "The data do not say which files they came from.")
    made = f"Made with mtssm {opened.attrs.mtssm_version}"
    if script:
        yield Block("text", f"{made}, by:")
        yield Block("code", script.strip())
        return
    running = getattr(sys.modules.get("__main__"), "__file__", "")
    main = Path(os.environ.get("JPY_SESSION_NAME") or running or "")
    source = f", from {main.name}" if main.name and "site-packages" not in main.parts else ""
    yield Block("text", f"{made}{source}. The model was:")
    yield Block("code", _call(opened))


def _call(opened: Fitted) -> str:
    if opened.parts or opened.attrs.part:
        names = "stimuli", "intervals", "dead_zone", "seed"
        options = "".join(f", {name}={getattr(opened.attrs, name)!r}" for name in names)
        part = f"[{opened.attrs.part!r}]" * bool(opened.attrs.part)
        return f"mtssm.switching(data, {opened.spec.design.formula!r}{options}){part}"
    attrs, defaults = opened.fit.attrs, models.fit.__kwdefaults__ or {}
    given = {name: attrs[name] for name in _OPTIONS.split() if name in attrs}
    given |= {f"{name}s": opened.fit["posterior"].sizes[name] for name in ("chain", "draw")}
    given = {n: v for n, v in given.items() if v != defaults[n] and (v or n == "seed")}
    if opened.attrs.sampler == "adaptive":
        given["sampler"] = "adaptive"
    constants = opened.fit["constant_data"].to_dataset()
    columns = (constants[n].values.tolist() for n in ("term", "prior_mean", "prior_sd"))
    priors = zip(*columns, strict=True)
    unusual = {term: (mean, sd) for term, mean, sd in priors if (mean, sd) != opened.default_prior}
    given |= {"priors": unusual} if unusual else {}
    options = "".join(f", {name}={value!r}" for name, value in given.items())
    return f"mtssm.fit(data, {opened.attrs.formula!r}{options})"
