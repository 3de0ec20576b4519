"""The panel that shows a fit from every side, and saves what it shows."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import ipywidgets as w
import pandas as pd
import xarray as xr

import mtssm
from mtssm.fits.layout import observed
from mtssm.widgets import parts, views
from mtssm.widgets.controls import Controls
from mtssm.widgets.job import Job
from mtssm.widgets.saving import Saver
from mtssm.workflow import scripting
from mtssm.workflow.scripting import Code, Scope

_WORKING = "Working… The first time, this can take several seconds."
_STYLES = [
    ("for the screen", ()),
    ("journal column, colour", ("column", None)),
    ("journal column, greyscale", ("column", True)),
    ("page width, colour", ("page", None)),
    ("page width, greyscale", ("page", True)),
]
_NO_FIT = "There is no fit of the current data and settings. Fit a model first."


class ExplorePanel(parts.Panel):
    """Look at a fit: contrasts, curves, profiles, checks and more; save figures and the report.

    Parameters
    ----------
    fit : DataTree or None
        From `mtssm.fit`.
    raw : Dataset, optional
        The raw data of the fit, for the classic measures.
    fits : dict of name to fit, optional
        Fits of the same trials, for `mtssm.compare`.

    Attributes
    ----------
    chart, table : Altair chart and DataFrame, or None
        What the panel shows.
    code : str
        The Python that makes them.
    """

    def __init__(
        self,
        fit: xr.DataTree | None,
        raw: xr.Dataset | None = None,
        fits: Mapping[str, xr.DataTree] | None = None,
    ) -> None:
        super().__init__()
        self.fit: xr.DataTree | None = None
        self.table: pd.DataFrame | None = None
        self.view = parts.labelled(w.Dropdown, "Show", 290, options=list(views.VIEWS))
        self.job, self.figure = Job("", self.run), parts.Figure()
        self.style = parts.labelled(w.Dropdown, "Figure", 270, options=_STYLES)
        self.saver = Saver(self, self._list_code, self.style)
        # The status keeps its room, so that the chart stays put while it is redrawn.
        self.status = w.HTML(layout={"min_height": "34px"})
        self._title, self._table, self._listing, self.caption = (w.HTML() for _ in range(4))
        self._controls = parts.row()
        self.watch(self._show, self.view, self.style)
        shown = [self.status, self.job, self.figure, self.caption, self._table]
        self._body = w.VBox([self._controls, self.saver, *shown, self._listing])
        self.arrange(self._title, self._body)
        self.use(fit, raw, fits)

    @property
    def chart(self) -> Any:
        """The chart that is shown."""
        return self.figure.chart

    @property
    def code(self) -> str:
        """The Python that makes what is shown, and saves what was saved of it."""
        if self.fit is None:
            return ""
        lines = scripting.script(views.SHARED | self._origin | self._steps, ["fit", *self._steps])
        last = next((f"{name}\n" for name in ("chart", "table") if name in self._steps), "")
        return lines + self.saver.lines + last

    @property
    def origin_code(self) -> str | None:
        """The Python that made the fit, if the panel was told."""
        return scripting.script(self._origin, ["fit"]) if "fit" in self._origin else None

    def use(
        self,
        fit: xr.DataTree | None,
        raw: xr.Dataset | None = None,
        fits: Mapping[str, xr.DataTree] | None = None,
        origin: Mapping[str, Code] | None = None,
    ) -> None:
        """Turn to another fit. `origin` is the code that made the arguments."""
        with self.quietly():
            self.job.cancel()
            if fit is not None:
                draws = mtssm.StateDraws(fit)
                self._scope = Scope(fit=fit, draws=draws, data=observed(fit), raw=raw, fits=fits)
                self._tables: dict[Code, pd.DataFrame] = {}
                self._warned: dict[tuple[Code, ...], list[str]] = {}
                self.controls = Controls(fit)
                self.controls.offers |= {"raw": raw is not None, "fits": len(fits or ()) > 1}
                self.watch(self._show, *self.controls.named.values(), *self.controls.held.values())
                # A quick view, since this runs while a fit is being handed over.
                kinds = self.controls.kinds
                parts.offer(
                    self.view, [n for n, view in views.VIEWS.items() if view.model in kinds]
                )
                first = "Contrasts" if "side" in kinds else "Means"
                self.view.value = first if self.controls.levels else "Coefficients"
                for second in list(self.controls.levels)[1:2] * (first == "Means"):
                    self.controls.visible(views.VIEWS[first].controls)
                    self.controls.named["by"].value = second
            self.fit, self.raw, self._origin = fit, raw, dict(origin or {})
            text = _NO_FIT if fit is None else f"Model: {fit.attrs['formula']}"
            self._title.value = parts.say(text, "hint")
            parts.show(self._body, fit is not None)
            self._show()

    def save(self, kind: str) -> Path | None:
        """Write a new file, as the buttons do, and return its path; None if that failed.

        Parameters
        ----------
        kind : {"svg", "png", "pdf", "txt", "csv", "numbers", "measures", "py", "nc", "html"}
            The chart in one of three formats, its caption, the table, the numbers that the chart
            draws, the classic measures of each trial, the code, the fit or the report.
        """
        return self.saver.save(kind)

    def run(self) -> None:
        """Start the power analysis or the comparison, as its button does; see ``job.wait()``."""
        view = views.VIEWS[self.view.value]
        if not (view.button and self._planned):
            return
        code, tables = self._planned["table"], self._tables

        def finish(table: pd.DataFrame) -> None:
            with self.lock:
                tables[code] = table
                if self._planned.get("table") == code:
                    self._show()

        self.job.start(code, self._scope.names, finish)

    def _show(self) -> None:
        self._planned: dict[str, Code] = {}
        self._steps: dict[str, Code] = {}
        self.table, view = None, views.VIEWS[self.view.value]
        with self.figure.redrawing():
            if self.fit is not None:
                self._fill(view)
        self.job.clear()
        if view.button and not self.job.running:
            self.job.start_button.description = view.button
        parts.show(self.job, self.job.running or (view.button and self._planned))
        self._table.value = "" if self.table is None else parts.tabulate(self.table)
        printed = self.chart is not None and self.style.value
        self.caption.value = (
            parts.say(f"Caption: {mtssm.plot.caption(self.chart)}") if printed else ""
        )
        (self.figure.add_class if printed else self.figure.remove_class)("printed")
        self.saver.reset(self.view.value)
        self._list_code()

    def _fill(self, view: views.View) -> None:
        lacking = [need for need in view.needs.split() if not self.controls.offers[need]]
        with self.quietly():
            shown = [] if lacking else self.controls.visible(view.controls)
        self._controls.children = [self.view, *shown]
        if lacking:
            self.status.value = parts.say(views.LACKING[lacking[0]], "warning")
            return
        with parts.reporting(self.status, _WORKING) as heard:
            found = self._compute(view, heard)
            self.figure.draw(found.get("chart"))
            self.table = found.get("table")
        self.status.value += parts.say(view.hint, "hint")

    def _compute(self, view: views.View, heard: list[str]) -> dict[str, Any]:
        steps = self._planned = view.steps(self.controls.chosen())
        if self.style.value and "chart" in steps:
            width, grey = self.style.value
            printed = scripting.call("plot.journal", scripting.name("chart"), width, greyscale=grey)
            steps["chart"] = replace(printed, earlier=(steps["chart"],))
        if not view.button:
            found = self._scope.run(steps)
        elif (table := self._tables.get(steps["table"])) is not None:
            rest = {name: code for name, code in steps.items() if name != "table"}
            found = {"table": table} | Scope(table=table).run(rest)
        else:
            return {}
        # A result that was kept does not warn again, but its warnings still hold.
        heard.extend(self._warned.setdefault(tuple(steps.values()), list(heard)))
        self._steps = steps
        return found

    def _list_code(self) -> None:
        self._listing.value = parts.listed(self.code) if self._steps else ""
