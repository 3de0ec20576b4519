"""The panel that shows a fit from every side, and saves what it shows.

What can be shown is in `workflow.views`. `Controls` are the widgets for a view's choices, and
`Saver` is the row of buttons that write what is shown, always to new files.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import ipywidgets as w
import numpy as np
import pandas as pd
import xarray as xr

import mtssm
from mtssm.common import FitAttrs, MtssmError, check_choice, replacing, unquoted
from mtssm.questions.tables import standard_errors
from mtssm.study import clock, measures
from mtssm.widgets import parts
from mtssm.widgets.browser import Browser
from mtssm.workflow import folders, scripting, view_steps, views
from mtssm.workflow.controls import HINTS, WORDS

_LISTS = WORDS["lists"]


class Controls:
    """Every control that a view can ask for: `named` by name, and `held` by variable."""

    def __init__(
        self, fit: xr.DataTree, raw: xr.Dataset | None = None, fits: Mapping[str, Any] | None = None
    ) -> None:
        self.viewer = viewer = views.Viewer(fit, raw, fits)
        self.levels, self.offers, menus = viewer.levels, viewer.offers, viewer.menus
        self.kinds = {"", *(name for name, need in views.MODELS.items() if viewer.opened.can(need))}
        unit, (low, high) = "ms" if clock.in_ms(viewer.opened.spec.data) else "%", viewer.span
        self.named = {key: parts.choice(label, menus.get(key, ())) for key, label in _LISTS.items()}
        counts, span = menus["clusters"], {"min": low, "max": high}
        self.named |= {
            "crossed": parts.tick("Difference of differences"),
            "weights": parts.labelled(w.Text, "or weights", 190, placeholder="such as -1 0 1"),
            "difference": parts.tick("As a difference"),
            "window": parts.labelled(w.IntRangeSlider, f"Window ({unit})", 330, **span),
            "during": parts.labelled(w.IntRangeSlider, f"During ({unit})", 330, **span),
            "alone": parts.tick("Means alone"),
            "shade": parts.tick("Mark it"),
            "clusters": parts.labelled(w.SelectionSlider, "Clusters", 320, options=counts),
            "subjects": parts.labelled(w.Text, "Subjects", 200),
            "stimuli": parts.labelled(w.Text, "Stimuli", 200, placeholder="as in the pilot"),
            "effect": parts.labelled(w.Text, "Effect", 200, placeholder="as in the pilot"),
            "runs": parts.labelled(w.IntText, "Runs", 130),
        }
        for name, value in viewer.initial.items():
            self.named[name].value = value
        self.held = {
            name: parts.choice(f"at {name}", [("(average)", ""), *((v, v) for v in levels)])
            for name, levels in self.levels.items()
        } | {name: _slider(name, viewer.covariates[name].to_numpy()) for name in viewer.covariates}
        self._names: tuple[str, ...] = ()
        self._unmoved = {name: control.value for name, control in self.held.items()}

    def visible(self, names: tuple[str, ...]) -> list[w.Widget]:
        """Return the controls of a view, leaving out lists that have nothing to choose from."""
        factor = self.named["factor"].value
        against = [(f"with {level}", level) for level in self.levels.get(factor, [])]
        parts.offer(self.named["reference"], [("all pairs", ""), *against])
        main = self.named["varying"].value if "varying" in names else "factor" in names and factor
        others = [name for name in self.levels if name != main and not isinstance(main, tuple)]
        parts.offer(self.named["by"], [("(nothing)", ""), *others] if others else [])
        by, many = self.named["by"].value, len(against) > 2
        crossed = bool(by) and "crossed" in names and self.named["crossed"].value
        idle = {"crossed": not by, "weights": crossed or not many, "reference": crossed}
        idle |= {"adjust": not (many or by), "at": True}
        if idle["weights"]:
            self.named["weights"].value = ""
        shown = [self.named[name] for name in names if not idle.get(name)]
        free = [name for name in self.held if name not in (factor, by if "by" in names else None)]
        shown += [self.held[name] for name in free if "at" in names]
        self._names = names
        return [control for control in shown if getattr(control, "options", True)]

    def chosen(self) -> views.Chosen:
        """Return the controls' values. `at` holds the variables moved off their average."""
        values = {name: control.value for name, control in self.named.items()}
        at = {
            name: float(f"{c.value:.12g}") if isinstance(c.value, float) else c.value
            for name, c in self.held.items()
            if c.value != self._unmoved[name] and name != values["factor"]
        }
        values |= {name: None for name in ("by", "crossed", "weights") if name not in self._names}
        return self.viewer.chosen(**values, at=at or None)


def _slider(name: str, values: np.ndarray) -> w.FloatSlider:
    """Make a slider in round steps over the observed range, which starts at the mean."""
    digits = 1 - int(np.floor(np.log10(np.ptp(values) or 1.0) - 0.3))
    step = 10.0**-digits
    low, high = np.ceil(values.min() / step) * step, np.floor(values.max() / step) * step
    limits = {"min": min(low, values.mean()), "max": max(high, values.mean()), "step": step}
    limits |= {"value": values.mean(), "readout_format": f".{max(digits, 0)}f"}
    return parts.labelled(w.FloatSlider, f"at {name}", 360, **limits)


_PNG_SCALE, _PRINT_PPI = 4, 600
_KINDS: dict[str, list[str]] = WORDS["saving"]
_IN_SIGHT = 4


class Saver(w.VBox):
    """Saves what a panel shows, and links to each file. `lines` is the last save's code."""

    def __init__(self, panel: Any, saved: Callable[[], None], style: w.Widget) -> None:
        self.panel, self._saved, self.lines = panel, saved, ""
        self.name = parts.labelled(w.Text, "File name", 250, continuous_update=True)
        self.buttons = {
            kind: parts.button(f"Save {label}", partial(self.save, kind))
            for kind, (label, *_) in _KINDS.items()
        }
        self.status, self.links = w.HTML(), Browser(failed=self._failed)
        buttons = list(self.buttons.values())
        others = parts.row(*buttons[_IN_SIGHT:], self.name)
        first = parts.row(style, *buttons[:_IN_SIGHT], parts.toggle("More…", others))
        super().__init__([first, others, self.status, self.links])

    def _failed(self, text: str) -> None:
        self.status.value = parts.say(text, "error")

    def reset(self, title: str) -> None:
        """Start afresh for what the panel shows now."""
        self.name.placeholder = re.sub("['?]", "", title.lower().replace(" ", "-"))
        self.lines = self.status.value = ""
        for kind, (_, what, *_) in _KINDS.items():
            self.buttons[kind].disabled = getattr(self.panel, what) is None

    def save(self, kind: str) -> Path | None:
        """Write one file, and return its path; None if that failed."""
        check_choice("kind", kind, _KINDS)
        _, _, usual, suffix = _KINDS[kind]
        stem = unquoted(self.name.value.strip()) or usual.format(self.name.placeholder)
        wanted, path = Path(re.sub(rf"\.({'|'.join(_KINDS)})$", "", stem) + f".{suffix}"), None
        with parts.reporting(self.status, "Saving…"):
            free = folders.unused(wanted)
            self.lines = self._write(kind, free)
            path = free
        if path is not None:
            taken = f" {wanted} was there already, and is untouched." * (path.name != wanted.name)
            self.status.value += parts.say(f"Saved {path}.{taken}", "done")
            self.links.offer(path)
            self._saved()
        return path

    def _write(self, kind: str, path: Path) -> str:
        """Write the file, and return the line of code that does the same."""
        thing, named = getattr(self.panel, _KINDS[kind][1]), scripting.literal(path.as_posix())
        if thing is None:
            raise MtssmError(f"No {_KINDS[kind][1]} is shown, so there is none to save.")
        if kind == "nc":
            mtssm.save(thing, path)
            return f"mtssm.save(fit, {named})\n"
        if kind in ("csv", "numbers"):
            table = thing if kind == "csv" else mtssm.plot.numbers(thing)
            source = "table" if kind == "csv" else "mtssm.plot.numbers(chart)"
            errors = standard_errors(table)
            mtssm.export(table.rename(columns=errors), path)
            source += f".rename(columns={scripting.literal(errors)})" * bool(errors)
            return f"mtssm.export({source}, {named})\n"
        if kind == "measures":
            fitted = self.panel.fit["observed_data"]["angle"].notnull().any("step")
            scale = measures.is_scaled(self.panel.fit["observed_data"])
            mtssm.export(mtssm.measures(thing, keep=fitted, scale=scale), path)
            line = 'fitted = fit["observed_data"]["angle"].notnull().any("step")\n'
            table = f"mtssm.measures(raw, keep=fitted{', scale=True' * scale})"
            return f"{line}mtssm.export({table}, {named})\n"
        if kind == "html":
            mtssm.report(thing, path, raw=self.panel.raw, script=self.panel.origin_code)
            return f"mtssm.report(fit, {named}{', raw=raw' * (self.panel.raw is not None)})\n"
        with replacing(path) as temporary:
            if kind == "py":
                temporary.write_text(thing, encoding="utf-8")
                return ""
            if kind == "txt":
                temporary.write_text(mtssm.plot.caption(thing) + "\n", encoding="utf-8")
                return "caption = mtssm.plot.caption(chart)\n"
            sharp = {"ppi": _PRINT_PPI} if self.panel.style.value else {"scale_factor": _PNG_SCALE}
            options = sharp if kind == "png" else {}
            thing.save(temporary, **options)
            return f"chart.save({named}{''.join(f', {k}={v}' for k, v in options.items())})\n"


class Labels(parts.Section):
    """Changes the label that is clicked or chosen. `edits` has the new text of each old one."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.edits: dict[str, str] = {}
        self.old = parts.choice("Change a label", width=380)
        self.new = parts.labelled(w.Text, "to", 380)
        self.watch(self.old, action=self._chosen)
        self.watch(self.new, action=self._typed)
        self.children = [parts.row(self.old, self.new)]

    def use(self, chart: Any) -> dict[str, str]:
        """Offer a chart's labels, and return the edits that apply to it."""
        labels = mtssm.plot.labels(chart)
        with self.quietly():
            parts.offer(self.old, [("(click it in the chart)", ""), *labels])
        self._chosen()
        return {old: new for old, new in self.edits.items() if old in labels and new != old}

    def pick(self, text: str) -> None:
        """Choose the label that now reads like this, as a click on it does."""
        labels = [old for _, old in self.old.options]
        same = [old for old in labels if self.edits.get(old, old).split() == text.split()]
        self.old.value = next(iter(same), "")
        self.new.focus()

    def _chosen(self) -> None:
        with self.quietly():
            self.new.value = self.edits.get(self.old.value, self.old.value).replace("\n", " ")
        parts.show(self.new, self.old.value)

    def _typed(self) -> None:
        self.edits[self.old.value] = self.new.value.strip()
        self.changed()


_STYLES = [(label, tuple(part or None for part in style)) for label, *style in WORDS["styles"]]
_SAID = ("finding", "comparison")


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

    _views: tuple[str, ...] = ()  # The only ones to offer, and the first to show.

    def __init__(
        self,
        fit: xr.DataTree | None,
        raw: xr.Dataset | None = None,
        fits: Mapping[str, xr.DataTree] | None = None,
    ) -> None:
        super().__init__()
        self.fit: xr.DataTree | None = None
        self.table: pd.DataFrame | None = None
        self.summary: pd.DataFrame | None = None
        self.view = parts.choice("Show", views.VIEWS, 290)
        self.job, self.figure = parts.Job("", self.run), parts.Figure()
        self.style = parts.choice("Figure", _STYLES, 270)
        self.saver = Saver(self, self._note_save, self.style)
        self._saves: list[tuple[xr.DataTree | None, views.Steps, str]] = []
        # The status keeps its room, so that the chart stays put while it is redrawn.
        self.status = w.HTML(layout={"min_height": "34px"})
        self._title, self._table, self._listing, self.caption = (w.HTML() for _ in range(4))
        self._finding, self.labels = w.HTML(), Labels(self._show)
        self.browser = Browser(labelled=self.labels.pick)
        self.figure.add_class("editable")
        self._controls = parts.row()
        self.watch(self._show, self.view, self.style)
        shown = [self.status, self.job, self._finding, self.figure, self.labels, self.caption]
        self._body = w.VBox([self._controls, self.saver, *shown, self._table, self._listing])
        self.arrange(self._title, self._body, self.browser)
        self.use(fit, raw, fits)

    @property
    def chart(self) -> Any:
        """The chart that is shown."""
        return self.figure.chart

    @property
    def code(self) -> str:
        """The Python that makes what is shown, and saves all that was saved for this fit."""
        if self.fit is None:
            return ""
        last = next((f"{name}\n" for name in ("chart", "table") if name in self._steps), "")
        blocks = [(steps, lines) for fit, steps, lines in self._saves if fit is self.fit]
        body, needed = "", ["fit"]
        for steps, same in groupby([*blocks, (self._steps, last)], key=itemgetter(0)):
            needed += [n for code in steps.values() for c in (*code.earlier, code) for n in c.needs]
            body += "\n" + scripting.assignments(steps, steps) + "".join(map(itemgetter(1), same))
        return scripting.script(view_steps.SHARED | self.origin, needed).rstrip() + "\n" + body

    @property
    def origin_code(self) -> str | None:
        """The Python that made the fit, if the panel was told."""
        return scripting.script(self.origin, ["fit"]) if "fit" in self.origin else None

    def use(
        self,
        fit: xr.DataTree | None,
        raw: xr.Dataset | None = None,
        fits: Mapping[str, xr.DataTree] | None = None,
        origin: Mapping[str, scripting.Code] | None = None,
    ) -> None:
        """Turn to another fit. `origin` is the code that made the arguments."""
        with self.quietly():
            self.job.cancel()
            if fit is not None:
                self._tables: dict[scripting.Code, pd.DataFrame] = {}
                self._warned: dict[tuple[scripting.Code, ...], list[str]] = {}
                self.controls = Controls(fit, raw, fits)
                self._scope, opened = self.controls.viewer.scope, self.controls.viewer.opened
                self.watch(self._show, *self.controls.named.values(), *self.controls.held.values())
                offered = self._views or views.VIEWS
                parts.offer(self.view, [n for n in offered if views.VIEWS[n].suits(opened)])
                # A quick view, since this runs while a fit is being handed over.
                first = opened.main_view if self.controls.levels else "Coefficients"
                self.view.value = first = next(iter(self._views), first)
                for second in list(self.controls.levels)[1:2] * (first == "Means"):
                    self.controls.visible(views.VIEWS[first].controls)
                    self.controls.named["by"].value = second
            self.fit, self.raw, self.origin = fit, raw, dict(origin or {})
            text = HINTS["no_fit"] if fit is None else f"Model: {FitAttrs(fit).formula}"
            self._title.value = parts.say(text, "hint")
            parts.show(self._body, fit is not None)
            self._show()

    def forget(self) -> None:
        """Drop the downloads, the saved steps, the labels and the style, as for another study."""
        with self.quietly():
            self.style.index = 0
        self.saver.links.clear()
        self._saves, self.labels.edits, self.saver.name.value = [], {}, ""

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
        """Start a slow view, such as the multiverse, as its button does; see ``job.wait()``."""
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
        self._planned: dict[str, scripting.Code] = {}
        self._steps: dict[str, scripting.Code] = {}
        self.table, self.summary, view = None, None, views.VIEWS[self.view.value]
        parts.show(self.labels, False)
        with self.figure.redrawing():
            if self.fit is not None:
                self._fill(view)
        self.job.clear()
        if view.button and not self.job.running:
            self.job.start_button.description = view.button
        waiting = view.button and self._planned and not self._steps
        parts.show(self.job, self.job.running or waiting)
        self._table.value = "" if self.table is None else parts.tabulate(self.table)
        said: Mapping = getattr(self.table if self.summary is None else self.summary, "attrs", {})
        self._finding.value = "".join(parts.say(said.get(key, "")) for key in _SAID)
        self._finding.value += "" if self.summary is None else parts.tabulate(self.summary)
        printed = self.chart is not None and self.style.value
        caption = f"Caption: {mtssm.plot.caption(self.chart)}" if printed else ""
        self.caption.value = parts.say(caption)
        (self.figure.add_class if printed else self.figure.remove_class)("printed")
        self.saver.reset(self.view.value)
        self._list_code()

    def _fill(self, view: views.View) -> None:
        lacking = self.controls.viewer.lacking(view)
        with self.quietly():
            shown = [] if lacking else self.controls.visible(view.controls)
        self._controls.children = [self.view, *shown]
        if lacking:
            self.status.value = parts.say(views.LACKING[lacking[0]], "warning")
            return
        with parts.reporting(self.status, HINTS["working"]) as messages:
            results = self._compute(view, messages)
            self.figure.draw(results.get("chart"))
            self.table, self.summary = results.get("table"), results.get("summary")
        self.status.value += parts.say(view.hint, "hint")

    def _compute(self, view: views.View, messages: list[str]) -> dict[str, Any]:
        steps = self._planned = view.steps(self.controls.chosen())
        if not view.button:
            results = self._scope.run(steps)
        elif (table := self._tables.get(steps["table"])) is not None:
            messages.extend(table.attrs.get("warnings", ()))
            rest = {name: code for name, code in steps.items() if name != "table"}
            results = {"table": table} | scripting.Scope(table=table).run(rest)
        else:
            return {}
        # A result that was kept does not warn again, but its warnings still hold.
        messages.extend(self._warned.setdefault(tuple(steps.values()), list(messages)))
        if "chart" in steps:
            for code in self._finishing(results["chart"]):
                results["chart"] = scripting.Scope(chart=results["chart"])(code)
                steps["chart"] = replace(code, earlier=(*steps["chart"].earlier, steps["chart"]))
        self._steps = steps
        return results

    def _finishing(self, chart: Any) -> Iterator[scripting.Code]:
        """Yield the calls that give a chart the user's labels and style."""
        parts.show(self.labels, True)
        if edits := self.labels.use(chart):
            yield scripting.call("plot.relabel", scripting.name("chart"), edits)
        if self.style.value:
            width, grey = self.style.value
            yield scripting.call("plot.journal", scripting.name("chart"), width, greyscale=grey)

    def _note_save(self) -> None:
        if self.saver.lines:
            self._saves.append((self.fit, self._steps, self.saver.lines))
        self._list_code()

    def _list_code(self) -> None:
        self._listing.value = parts.listed(self.code) if self._steps else ""


class ProfilePanel(ExplorePanel):
    """Cluster the subjects by their profiles, and set the clusters against a group or a score.

    Choose the number of clusters, the part of the movement and the condition. Click a line to see
    that subject's own paths. The arguments and attributes are those of `ExplorePanel`: `table` is
    `mtssm.members`, and `summary` is `mtssm.compare_clusters` once a variable is chosen.
    """

    _views = ("Clusters of subjects", "Profiles of all subjects", "Groups of subjects")
