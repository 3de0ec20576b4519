"""The panel that reads a study and prepares its trials."""

import json

import ipywidgets as w
import xarray as xr

import mtssm
from mtssm.errors import check_choice
from mtssm.study import trials
from mtssm.study.descriptive import usual_factor
from mtssm.widgets import parts
from mtssm.widgets.rules import Rule
from mtssm.widgets.sources import SAMPLES, Picker, Upload
from mtssm.wording import counted
from mtssm.workflow import choices, scripting
from mtssm.workflow.scripting import Code, Scope, call, name

_ROLES = {"subject": "Subject", "trial": "Trial", "stimulus": "Stimulus"}
_ROLES |= {"x": "x position", "y": "y position", "t": "Time"}
_UNITS = [("(guess)", ""), ("ms", "ms"), ("s", "s")]
_REST = [("when the cursor moves", ""), ("at the first sample", "keep")]


class LoadPanel(parts.Panel):
    """Upload or pick a study, confirm its columns, and choose the trials to keep.

    Attributes
    ----------
    raw, data : Dataset or None
        As from `mtssm.read` and `mtssm.prepare`; None while the choices give no data.
    code : str
        The Python that makes both.
    """

    def __init__(self) -> None:
        super().__init__()
        self.raw: xr.Dataset | None = None
        self.data: xr.Dataset | None = None
        self.definitions: dict[str, Code] = {}
        self.rules: list[Rule] = []
        self._source = ""
        self.status, self.outcome, self.drawing = w.HTML(), w.HTML(), w.HTML()
        self.overview, self.notes, self.excluded, self._listing = (w.HTML() for _ in range(4))
        self.upload, self.picker = Upload(self.status, self._forget, self.read), Picker(self.read)
        samples = [(label, key) for key, label in SAMPLES.items()]
        self.sample = parts.labelled(w.Dropdown, "or a sample study", 400, options=samples)
        self.columns = {role: parts.labelled(w.Dropdown, t) for role, t in _ROLES.items()}
        self.time_unit = parts.labelled(w.Dropdown, "Unit of time", options=_UNITS)
        self.encoding = parts.labelled(w.Text, "Encoding", placeholder="(guess), or cp1250")
        self.steps = parts.labelled(w.IntText, "Time steps", 170, value=101)
        self.rest = parts.labelled(w.Dropdown, "The clock starts", options=_REST)
        self.colour, self.figure = parts.labelled(w.Dropdown, "Colour by", 280), parts.Figure()
        reading = [*self.columns.values(), self.time_unit, self.encoding]
        for control in reading:
            control.style.description_width, control.layout.width = "80px", "420px"
        self.watch(self._read_files, *reading)
        self.watch(self._prepare, self.steps, self.rest)
        self.watch(self._draw, self.colour)

        hint = (
            "Check the guesses. With a stimulus column, intervals allow for the choice of stimuli."
        )
        self._columns = w.VBox([w.HTML(parts.heading("Columns", hint)), parts.row(*reading)])
        self._rules = w.VBox()
        hint = "Most analyses keep only correct answers. A trial has to pass every rule."
        self._trials = w.VBox(
            [
                w.HTML(parts.heading("Trials to keep", hint)),
                self._rules,
                parts.row(parts.button("Add a rule", self.add_rule), self.steps, self.rest),
                self.outcome,
            ]
        )
        self._result = w.VBox([self.overview, self.colour, self.drawing, self.figure])
        self._result.children += (self.excluded,)
        hint = "Uploads are kept in the folder “uploads” beside the notebook."
        self.arrange(
            w.HTML(parts.heading("Your study", hint)),
            parts.row(
                self.upload,
                self.sample,
                parts.button("Open", lambda: self.open_sample(self.sample.value)),
            ),
            parts.fold(
                "or pick files that are already on the computer that runs JupyterLab", self.picker
            ),
            *(self.status, self._columns, self.notes, self._trials, self._result, self._listing),
        )
        self._forget()

    @property
    def code(self) -> str:
        """The Python that makes `raw` and `data`."""
        return scripting.script(self.definitions, self.definitions) if self.definitions else ""

    def read(self, source: str) -> None:
        """Read a file, a folder or a pattern, as the Read button does."""
        self._forget()
        self._source = str(source)
        self._read_files()

    def open_sample(self, study: str) -> None:
        """Open "demo", "typicality" or "lexical_decision", as the Open button does."""
        check_choice("study", study, SAMPLES)
        self._forget()
        self._open(call(f"datasets.{study}"))
        if self.raw is not None and study == "demo":
            self.notes.value = parts.say("These data are simulated.", "warning")
        self._prepare()

    def add_rule(self) -> None:
        """Add an empty rule for the trials to keep."""
        if self.raw is not None:
            self.rules.append(Rule(self.raw, self._table, self._prepare))
            self._rules.children = list(self.rules)

    def _forget(self) -> None:
        with self.quietly():
            for control in self.columns.values():
                control.options = []
            self.time_unit.value = self.encoding.value = ""
        self.raw, self.definitions, self.rules, self.notes.value = None, {}, [], ""
        self._scope = Scope()
        parts.show(self._columns, False)
        self._prepare()

    def _read_files(self) -> None:
        given = {role: control.value or None for role, control in self.columns.items()}
        unit, encoding = self.time_unit.value or None, self.encoding.value.strip() or None
        names: list[str] = []
        with parts.reporting(self.status, "Reading…"):  # `read` repeats any error, and more fully.
            names = self._scope(call("reading.columns", self._source, encoding=encoding))
        self._open(call("read", self._source, **given, time_unit=unit, encoding=encoding))
        used = {} if self.raw is None else json.loads(self.raw.attrs["columns"])
        with self.quietly():
            for role, control in self.columns.items():
                guess = used.get(role) or ("the file's name" if role == "subject" else "none")
                label = f"{guess} (guessed)" if used and not given[role] else "(guess)"
                by_file = [("the file's name", "file")] * (role == "subject")
                if names:
                    parts.offer(control, [(label, ""), *by_file, *names])
        parts.show(self._columns, names or encoding or "encoding" in self.status.value)
        if self.raw is None and names:
            self.status.value += parts.say("You can choose the columns below.", "hint")
        self._prepare()

    def _open(self, code: Code) -> None:
        self.raw, self.definitions, self.notes.value = None, {}, ""
        with parts.reporting(self.status, "Reading…") as heard:
            raw = Scope()(code)
            self._table, self.raw, self.definitions = choices.varying(raw), raw, {"raw": code}
            if notes := [note for note in raw.attrs.get("notes", []) if note not in heard]:
                self.notes.value = parts.heading("Notes") + "".join(map(parts.say, notes))
        if self.raw is not None:
            self._carry_rules_over()

    def _carry_rules_over(self) -> None:
        """Keep the rules through a change of columns, unless their variable's values changed."""
        assert self.raw is not None
        kept = []
        for rule in self.rules:
            if not (variable := rule.variable.value):
                continue
            same = variable in self._table and (
                choices.values(rule.raw, variable) == choices.values(self.raw, variable)
            )
            if same:
                rule.use(self.raw, self._table)
                kept.append(rule)
            else:
                text = f"{variable!r} has changed, so its rule was removed. Add it again."
                self.status.value += parts.say(text, "warning")
        self.rules = kept
        self._rules.children = list(kept)
        if not kept:
            self.add_rule()

    def _prepare(self) -> None:
        self.data = None
        self.definitions.pop("data", None)
        if self.raw is not None:
            with parts.reporting(self.outcome, "Preparing the trials…"):
                met = [condition for rule in self.rules for condition in rule.conditions()]
                code = call(
                    "prepare",
                    name("raw"),
                    keep=scripting.join("&", *met) if len(met) > 1 else next(iter(met), None),
                    steps=None if self.steps.value == 101 else self.steps.value,
                    rest=self.rest.value or None,
                )
                data = Scope(raw=self.raw)(code)
                self._describe(data)
                self.data, self.definitions["data"] = data, code
        parts.show(self._trials, self.raw is not None)
        parts.show(self._result, self.data is not None)
        self._listing.value = parts.listed(self.code)
        self.on_change()
        self._draw()

    def _describe(self, data: xr.Dataset) -> None:
        present, left_out = trials.present(data), mtssm.exclusions(data)
        kept = f"{counted(present.sum(), 'trial')} of {counted(present.any(1).sum(), 'subject')}"
        text = f"Ready to fit: {kept}. Left out: {counted(len(left_out), 'trial')}."
        self.overview.value = parts.say(text, "done")
        counts = left_out["reason"].value_counts().rename("trials").to_frame()
        details = f"<details><summary>Each trial</summary>{parts.tabulate(left_out)}</details>"
        self.excluded.value = (parts.heading("Left out") + parts.tabulate(counts) + details) * (
            len(left_out) > 0
        )
        table = choices.varying(data)
        factors, chosen = choices.possible_factors(table), self.colour.value
        with self.quietly():
            parts.offer(self.colour, [("(nothing)", False), *factors])
            if chosen not in factors:
                self.colour.value = usual_factor(table[factors]) or False

    def _draw(self) -> None:
        with parts.reporting(self.drawing, "Drawing…"), self.figure.redrawing():
            if self.data is not None:
                self.figure.draw(mtssm.plot.trajectories(self.data, self.colour.value))
