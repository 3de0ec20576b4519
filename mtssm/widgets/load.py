"""The panel that reads a study, builds it and prepares its trials."""

from collections.abc import Callable
from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

import mtssm
from mtssm.common import MtssmError, check_choice, counted, unquoted, user_path
from mtssm.reading import history
from mtssm.study import trials
from mtssm.widgets import parts, resuming
from mtssm.widgets.building import SAMPLES, Columns, Picker, Recoding, Sheet, Upload
from mtssm.widgets.preparation import Paths, Rule, Timing
from mtssm.workflow import choices, data_checks, scripting
from mtssm.workflow.controls import HINTS
from mtssm.workflow.scripting import Code, Scope, call, name

PICKED = "picked out by eye"
_WHOLE = {"subjects": "whole subjects"}
_SECTIONS = ["Columns", "Other tables", "Recode", "Trials to keep", "Time and sides"]


class LoadPanel(parts.Panel):
    """Upload or pick a study, confirm its columns, attach and recode, and choose the trials.

    Attributes
    ----------
    raw, data : Dataset or None
        As from `mtssm.read`, with any tables attached and variables recoded, and from
        `mtssm.prepare`; None while the choices give no data.
    doubts : list of str
        What to make sure of before fitting.
    code : str
        The Python that makes both.
    """

    kept = ("reading", "sheets", "recodings", "rules", "paths", "timing")

    def __init__(self) -> None:
        super().__init__()
        self.raw: xr.Dataset | None = None
        self.data: xr.Dataset | None = None
        self.definitions: dict[str, Code] = {}
        self.rules: list[Rule] = []
        self.sheets: list[Sheet] = []
        self.on_forget: Callable[[], None] = lambda: None
        self._resuming = False
        # What went wrong in reading, in building and in preparing.
        self.status, self.building, self.outcome = (w.HTML() for _ in range(3))
        self.overview, self.notes, self.excluded, self._listing = (w.HTML() for _ in range(4))
        self.upload, self.picker = Upload(self.status, self.clear, self.read), Picker(self.read)
        samples = [(label, key) for key, label in SAMPLES.items()]
        self.sample = parts.choice("or a sample", samples, 270)
        self.reading = Columns(self, self._read_files)
        self.timing, self.paths = Timing(self._prepare), Paths(self._prepare)
        self.columns, self.time_unit = self.reading.roles, self.reading.time_unit
        self.steps, self.rest = self.timing.steps, self.timing.rest
        self.colour, self.figure = self.paths.colour, self.paths.figure
        self.encoding, self.drawing = self.reading.encoding, self.paths.status
        self.sheet_upload = Upload(self.building, lambda: None, self.attach, ["Upload a table"])
        self._sheets, self._recodings, self._rules = w.VBox(), w.VBox(), w.VBox()
        self.actions = parts.row()  # The workbench puts its button here.
        self._lay_out()
        self.clear()

    def _lay_out(self) -> None:
        path, upload = parts.labelled(w.Text, "or its path", 220), parts.row(self.sheet_upload)
        typed = parts.row(path, parts.button("Attach", lambda: self.attach(path.value.strip())))
        tables = w.VBox([parts.hint(HINTS["tables"]), self._sheets, upload, typed])
        another = parts.row(parts.button("Recode another", self.add_recoding))
        recodings = w.VBox([parts.hint(HINTS["recoding"]), self._recodings, another])
        add_rule = parts.row(parts.button("Add a rule", self.add_rule))
        rules = w.VBox([parts.hint(HINTS["rules"]), self._rules, add_rule])
        sections = [self.reading, tables, recodings, rules, self.timing]
        self.sections = w.Accordion(sections, titles=_SECTIONS)
        messages = w.VBox([self.status, self.building, self.outcome]).add_class("messages")
        titles = ["Left out", "Notes on the files"]
        self._details = w.Accordion([self.excluded, self.notes], titles=titles)
        self._browse = parts.toggle("Files on the server…", self.picker)
        self._hint = parts.hint(HINTS["start"])
        opener = parts.button("Open", lambda: self.open_sample(self.sample.value))
        sources = parts.row(self.upload, self._browse, self.sample, opener)
        verdict = parts.banner(self.overview, self.actions)
        body = parts.beside([self.sections], [self.paths])
        foot = w.VBox([self._details, self._listing])
        self.arrange(sources, self._hint, self.picker, verdict, messages, body, foot)

    @property
    def code(self) -> str:
        """The Python that makes `raw` and `data`."""
        return scripting.script(self.definitions, self.definitions) if self.definitions else ""

    def read(self, source: str) -> None:
        """Read a file, a folder or a pattern, as the Read button does."""
        self.clear()
        self._source = unquoted(str(source))
        self._read_files()

    def open_sample(self, study: str) -> None:
        """Open "demo", "free_choice", "typicality" or "lexical_decision", as Open does."""
        check_choice("study", study, SAMPLES)
        self.clear()
        self._sample = study
        self._open(call(f"datasets.{study}"))
        self._build()

    @property
    def sources(self) -> dict[str, Any]:
        """The files or the sample that the study comes from, and its tables."""
        tables = [sheet.path for sheet in self.sheets]
        return {"files": self._source, "sample": self._sample, "tables": tables}

    def resume(self, sources: dict[str, Any], state: dict[str, Any]) -> list[str]:
        """Open `sources` and make the choices of a `resuming.state`. List those that failed."""
        self._resuming = True  # The trials are prepared once, at the end.
        try:
            return self._replay(sources, state)
        finally:
            self._resuming = False
            self._build()

    def _replay(self, sources: dict[str, Any], state: dict[str, Any]) -> list[str]:
        for path in [sources["files"], *sources["tables"]]:
            if path and not (user_path(path).exists() or glob(path, recursive=True)):
                raise MtssmError(f"{path} is gone. Put it back, or load the study again.")
        if sources["sample"]:
            self.open_sample(sources["sample"])
        else:
            self.read(sources["files"])
        failed = resuming.restore(self.reading, state["reading"])
        if self._read is None:
            raise MtssmError("The study can no longer be read as it was. Load it again to see why.")
        raw, table = self._read[1], choices.varying(self._read[1])
        self.sheets = [Sheet(path, self._build, self._detach) for path in sources["tables"]]
        self.recodings = [Recoding(self._build) for _ in state["recodings"]]
        self.rules = [Rule(raw, table, self._prepare) for _ in state["rules"]]
        for part in self.kept[1:]:
            self._build()  # Each part offers what the ones before it have made.
            failed += resuming.restore(getattr(self, part), state[part])
        return failed

    def _detach(self, sheet: Sheet) -> None:
        self.sheets.remove(sheet)
        self._build()

    def attach(self, path: str) -> None:
        """Join a table, as its upload does. Its keys are guessed, and shown in `sheets`."""
        with parts.reporting(self.building, "Reading the table…"):
            self.sheets.append(Sheet(unquoted(str(path)), self._build, self._detach))
        if not self.building.value:
            self._build()

    def add_recoding(self) -> None:
        """Add an empty recoding to `recodings`."""
        self.recodings.append(Recoding(self._build))
        self._build()

    def add_rule(self) -> None:
        """Add an empty rule for the trials to keep."""
        if self.raw is not None:
            self.rules.append(Rule(self.raw, self._table, self._prepare))
            self._rules.children = list(self.rules)

    def clear(self) -> None:
        """Forget the study and all choices."""
        self.on_forget()
        self.reading.clear()
        self.timing.clear()
        self.paths.clear()
        self._source = self._sample = ""
        self._read: tuple[Code, xr.Dataset, list[str]] | None = None
        self.sheets = []
        self.recodings = [Recoding(self._build)]
        self.rules, self._rules.children = [], []
        self._scope, self.status.value = Scope(), ""
        parts.show(self.reading, False)
        self._build()

    def _read_files(self) -> None:
        given, names = self.reading.given, []
        with parts.reporting(self.status, "Reading…"):  # `read` repeats any error, and more fully.
            names = self._scope(call("reading.columns", self._source, encoding=given["encoding"]))
        self._open(call("read", self._source, **given))
        if names:
            self._browse.value = False
            first_table = call("workflow.choices.first_table", self._source, given["encoding"])
            self.reading.use(names, self._scope(first_table), self._read and self._read[1])
        choose = names or given["encoding"]
        parts.show(self.reading, choose)
        if self._read is None and choose:
            self.sections.selected_index = 0
        self._build()

    def _open(self, code: Code) -> None:
        self._read = None
        with parts.reporting(self.status, "Reading…") as messages:
            self._read = code, Scope()(code), messages

    def _build(self) -> None:
        """Attach the tables and recode the variables."""
        self.raw, self.definitions, self.building.value, self.digest = None, {}, "", ""
        self.added: list[str] = []  # The variables that the user brought, which matter most.
        self._sheets.children, self._recodings.children = list(self.sheets), list(self.recodings)
        if self._read is not None:
            code, raw, messages = self._read
            # A sheet in the study's folder is skipped by reading, and that is no longer news.
            attached = [repr(Path(sheet.path).name) for sheet in self.sheets]
            messages = [text for text in messages if not any(f": {a}. " in text for a in attached)]
            self.status.value = "".join(parts.say(text, "warning") for text in messages)
            with parts.reporting(self.building, "Working…") as more:
                codes, recorded = [code], raw
                for step in (*self.sheets, *self.recodings):
                    if (change := step.code(raw)) is not None:
                        codes, raw = [*codes, change], Scope(raw=raw)(change)
                self.raw, self._table, self._warnings = raw, choices.varying(raw), messages + more
                self.added = [str(n) for n in raw.data_vars if n not in recorded]
                self.definitions = {"raw": replace(codes[-1], earlier=tuple(codes[:-1]))}
                notes = [note for note in trials.notes_of(raw) if note not in self._warnings]
                self.notes.value = "".join(parts.say(note) for note in notes)
        if self.raw is not None:
            self._conditions = Scope(raw=self.raw)
            self.digest = resuming.digest(self.raw[n] for n in sorted(self.raw.variables, key=str))
            self.timing.use(self._table)
            for rule in self.rules:
                rule.use(self.raw, self._table)
            self._rules.children = list(self.rules)
            if not self.rules:
                self.add_rule()
        self._prepare()

    def _keep(self, raw: xr.Dataset) -> Code | None:
        """Name the rules, and draw their histograms."""
        met: dict[str, Code] = {}
        for rule in self.rules:
            earlier = list(met.values())
            if named := rule.named(earlier, self._conditions):
                reason, code = named
                met[reason] = scripting.join("&", met[reason], code) if reason in met else code
                rule.draw(code, self._conditions, earlier)
        self.paths.check(raw)
        if picked := self.paths.condition():
            met[PICKED] = scripting.join("&", met[PICKED], picked) if PICKED in met else picked
        return scripting.mapping(met) if met else None

    def _prepare(self) -> None:
        if self._resuming:
            return
        self.data, self.doubts, options = None, [], self.timing.options()
        self.definitions.pop("data", None)
        self.overview.value = self.outcome.value = ""
        if self.raw is not None:
            with parts.reporting(self.outcome, "Preparing the trials…") as messages:
                code = call("prepare", name("raw"), keep=self._keep(self.raw), **options)
                data = code.compute(self._conditions)  # Only the conditions are worth keeping.
                messages += data_checks.doubts(data, self._table)
                self.data, self.definitions["data"] = data, code
                self.doubts = list(dict.fromkeys(self._warnings + messages))
                self._judge(data)
        started = self._read is not None or self.reading.layout.display != "none"
        if started and self.data is None:
            self.overview.value = parts.say("Not ready: see the message below.", "error")
        parts.show(self._hint, not started)
        parts.show(self.sections, started)
        parts.show(self._details, self.data is not None)
        self._listing.value = parts.listed(self.code)
        self.paths.use(self.data)
        self.paths.draw()
        self.on_change()
        if self.data is not None:  # These tables are out of sight, so they come last.
            self.excluded.value = "".join(
                parts.heading(f"By {by}") + parts.tabulate(table.rename(columns=_WHOLE))
                for by in ("reason", "subject", "trial")
                if len(table := mtssm.exclusions(self.data, by))
            )

    def _judge(self, data: xr.Dataset) -> None:
        present = trials.analysed_mask(data)
        left_out = trials.recorded_mask(data).sum() - present.sum()
        simulated = history.latest(data, "simulate")
        kept = counted(present.sum(), "simulated trial" if simulated else "trial")
        kept += f" of {counted(present.any(1).sum(), 'subject')}. Left out: {left_out:,}."
        unsure = f"Check {counted(len(self.doubts), 'point')} below before you fit"
        unsure += " (scroll for all)" * (len(self.doubts) > 2)
        verdict = (unsure, "warning") if self.doubts else ("Ready to fit", "done")
        self.overview.value = parts.say(f"{verdict[0]}: {kept}", verdict[1])
        self._details.set_title(0, f"Left out ({left_out:,}), and the table by subject")
