"""The panel that builds a model by ticking boxes, and fits it."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import ipywidgets as w
import pandas as pd
import xarray as xr

import mtssm
from mtssm.common import FitAttrs, Message, MtssmError, listing, lowered
from mtssm.design import formula as formulas
from mtssm.models import suits_side_model
from mtssm.reporting import findings
from mtssm.study import descriptive, outcomes, trials
from mtssm.study.measures import lacking
from mtssm.widgets import parts, resuming
from mtssm.workflow import choices, scripting
from mtssm.workflow.controls import HINTS, LABELS, WORDS

_KEPT_FITS = 8
_NONE = ("(none)", "")
_MODELS = [(label, model) for model, label in WORDS["models"].items()]
_COUNTS = {"chains": 4, "draws": 1000, "seed": 1}
_TERMS = ("model", "outcome", "factors", "covariates", "interactions", "standardise", "formula")
_FOR_BOTH = ("stimuli", "intervals", "chains", "draws", "seed")
_FOR_SWITCHING = ("stimuli", "intervals", "dead_zone", "seed")
_OF_SIDES = ("side", "switching")  # These models have no outcome to choose.


def _options() -> dict[str, Any]:
    """Make the control for each option of `fit`. All but the seed start at its default."""
    made = {name: parts.setting(name, options=[_NONE]) for name in ("time_varying", "slopes")}
    made["population"] = parts.tick(LABELS["population"])
    made |= {name: parts.setting(name) for name in ("sigma", "intervals", "sampler", "filter")}
    made |= {name: parts.setting(name, 160, w.IntText, value=n) for name, n in _COUNTS.items()}
    return made | {name: parts.setting(name) for name in ("stimuli", "family", "dead_zone")}


class FitPanel(parts.Panel):
    """Choose a model by ticking boxes or typing a formula, and fit it in the background.

    The panel suggests a model for the data. Once that is changed or fitted it is the user's, and
    other data never alter it: if they do not suit it, the panel says so and does not fit.

    Parameters
    ----------
    data : Dataset or None
        From `mtssm.prepare`.
    raw : Dataset, optional
        What the data were prepared from, for fitting a classic measure.

    Attributes
    ----------
    fit : DataTree or None
        The fit of the settings that the panel shows; None until these have been fitted.
    code : str
        The Python that makes that fit from `data`, draw for draw.
    """

    kept = (*_TERMS, "scaled", "options", "prior_mean", "prior_sd")

    def __init__(self, data: xr.Dataset | None, raw: xr.Dataset | None = None) -> None:
        super().__init__()
        self.fit: xr.DataTree | None = None
        self.history: dict[scripting.Code, xr.DataTree] = {}
        self.factors = parts.Ticks(lambda name: self._ticked(name, self.covariates))
        self.covariates = parts.Ticks(lambda name: self._ticked(name, self.factors), 6)
        self.interactions = parts.Ticks(lambda _: self._ticked(), 100)
        self.model = w.RadioButtons(options=_MODELS, layout={"width": "auto"})
        self.outcome, self._unlisted = parts.choice("Outcome", width=380), w.HTML()
        self.scaled = parts.tick(f"{LABELS['scale_measures']}, so that screens do not matter")
        self.actions = parts.row()  # The workbench puts its button here.
        self.standardise = parts.tick("Standardise them", True)
        self.formula = parts.labelled(w.Text, "Formula", 640, continuous_update=True)
        self._is_typed, self._obstacle = False, ""
        self.options = _options()
        self._unsaid = {key: c.value for key, c in self.options.items()} | {"seed": None}
        self.prior_mean = parts.labelled(w.FloatText, "Prior mean of coefficients", 250, value=0)
        self.prior_sd = parts.labelled(w.FloatText, "Prior sd", 160, value=5)
        self.job = parts.Job("Fit the model", self.run)
        self.results, self._listing = w.HTML(), w.HTML()
        self.watch(self._ticked, self.standardise, self.outcome)
        self.watch(self._remodelled, self.model)
        self.watch(self._typed, self.formula)
        controls = list(self.options.values())
        self.watch(self._refresh, self.scaled, self.prior_mean, self.prior_sd, *controls)

        def section(title: str, *children: w.Widget) -> w.VBox:
            return w.VBox([w.HTML(parts.heading(title, HINTS[title])), *children])

        self._covariates = section("Covariates", self.covariates, self.standardise)
        self._interactions = section("Interactions", self.interactions)
        self._extensions = parts.fold("Extensions of the side model", *controls[:4])
        self._sampling = w.VBox([parts.row(self.prior_mean, self.prior_sd), *controls[5:7]])
        factors = section("Factors", self.factors, self._unlisted)
        advanced = *controls[10:12], controls[4], self._sampling, parts.row(*controls[7:10])
        details = parts.hint(HINTS["cite"]), self.outcome, self.scaled, self.options["dead_zone"]
        what = section("What to model", self.model, *details)
        form = [what, factors, self._covariates]
        form += [self._interactions, self._extensions, parts.fold("Advanced", *advanced)]
        self._form = section("Model", self.formula, parts.row(self.job, self.actions))
        self._choices = w.VBox(form)
        self.arrange(parts.beside([self._choices], [self._form, self.results]), self._listing)
        self._table = pd.DataFrame()
        self._defaults = self._suggested = resuming.state(self)
        self.use(data, raw=raw)

    def use(
        self,
        data: xr.Dataset | None,
        origin: dict[str, scripting.Code] | None = None,
        raw: xr.Dataset | None = None,
        first: Sequence[str] = (),
    ) -> None:
        """Turn to other data and forget all fits.

        `origin` is the code that made the data, and `first` the variables to list first.
        """
        if data is not None:
            trials.angles(data)  # Refuses data that are not prepared.
            table = choices.varying(data)
        with self.quietly():
            self.job.cancel()
            self.data, self.raw, self._origin, self.history = data, raw, dict(origin or {}), {}
            if data is not None:
                self._offer_variables(data, table, first)
            parts.show(self._form, data is not None)
            parts.show(self._choices, data is not None)
            self._refresh()

    def clear(self) -> None:
        """Go back to the defaults, for the next `use`."""
        self.resume(self._defaults)

    def resume(self, state: dict[str, Any]) -> list[str]:
        """Take the choices of a `resuming.state` for the next `use`, and list those that failed.

        The variables that they name need not be on offer.
        """
        with self.quietly():
            parts.offer(self.outcome, filter(None, [state["outcome"]]))
            for key in ("time_varying", "slopes"):
                parts.offer(self.options[key], filter(None, [_NONE, state["options"][key]]))
            failed = resuming.restore(self, state)
        self._is_typed, self._suggested = not (self.factors.value or self.covariates.value), None
        return failed

    @property
    def definitions(self) -> dict[str, scripting.Code]:
        """The code for the current settings, after the code that made the data."""
        given = {k: c.value for k, c in self.options.items() if c.value != self._unsaid[k]}
        priors = (self.prior_mean.value, self.prior_sd.value)
        given["priors"] = None if priors == (0, 5) else priors
        family = given.pop("family", None)
        data, formula = scripting.name("data"), self.formula.value.strip()
        if switching := self.model.value == "switching":
            given = {key: value for key, value in given.items() if key in _FOR_SWITCHING}
        else:
            given.pop("dead_zone", None)
        if outcome := self._sides()[0]:
            given = {key: value for key, value in given.items() if key in _FOR_BOTH}
            family = family or choices.family_of(outcome, self._table)
            given["family"] = None if family == "gaussian" else family
        if self.data is not None and self.raw is not None and lacking(self.data, formula):
            scale = self.scaled.value or None
            named = formula if lacking(self.data, formula.rpartition("~")[2]) else outcome
            data = scripting.call("with_measure", data, scripting.name("raw"), named, scale=scale)
        call = scripting.call("switching" if switching else "fit", data, formula, **given)
        return self._origin | {"fit": call}

    @property
    def code(self) -> str:
        """The Python that makes `fit`."""
        return "" if self.data is None else scripting.script(self.definitions, ["fit"])

    def run(self) -> None:
        """Start the fit, as the button does. `wait` returns it."""
        code, history = self.definitions["fit"], self.history

        def finish(fit: xr.DataTree) -> None:
            with self.lock:
                history[code] = fit  # After a change of data, this history is no longer in use.
                if len(history) > _KEPT_FITS:
                    del history[next(iter(history))]
                self._refresh()

        if self.data is not None and not self._obstacle:
            self._suggested = None
            self.job.start(code, {"data": self.data, "raw": self.raw}, finish)

    def wait(self) -> xr.DataTree | None:
        """Wait for a running fit to end, and return `fit`."""
        self.job.wait()
        return self.fit

    def _offer_variables(self, data: xr.Dataset, table: pd.DataFrame, first: Sequence[str]) -> None:
        """List the variables, and suggest a model unless the user has chosen one."""
        suggest = not self.formula.value or resuming.state(self) == self._suggested
        usual = descriptive.usual_factor(table[choices.possible_factors(table)])
        table = table[choices.likely(table, first)]
        self._table = table = table if self.raw is None else choices.with_types(table)
        self._usable = {self.factors: choices.possible_factors(table)}
        self._usable[self.covariates] = choices.possible_covariates(table)
        if suggest:
            self._is_typed, self.model.value = False, "side" if suits_side_model(data) else "path"
            self.factors.offer({usual: usual} if usual else {}, [usual])
        for ticks, names in self._usable.items():
            # The ticked ones come first, so that the terms keep their order.
            labels = {n: n + " (missing)" * (n not in names) for n in [*ticks.value, *names]}
            ticks.offer(labels, ticks.value)
        parts.show(self._covariates, self.covariates.boxes)
        advice = "Merge them or take a part of them, under “Recode” in the Load tab."
        self._unlisted.value = "".join(
            parts.say(f"{n} has {table[n].nunique()} codes, too many to compare. {advice}", "hint")
            for n in choices.many_codes(table)
        )
        self._offer_outcomes("" if suggest else self.outcome.value)
        self._write_formula()
        self._suggested = resuming.state(self) if suggest else None

    def _remodelled(self) -> None:
        with self.quietly():
            self._offer_outcomes()
        self._ticked()

    def _ticked(self, name: str | None = None, other: parts.Ticks | None = None) -> None:
        self._is_typed &= other is None
        if other is not None and name in self.factors.value and name in self.covariates.value:
            other.boxes[name].value = False
        with self.quietly():
            self._write_formula()
            self._refresh()

    def _write_formula(self) -> None:
        factors, covariates = self.factors.value, self.covariates.value
        ticked = set(self.interactions.value)
        groups: list[tuple[str, ...]] = [*combinations(factors + covariates, 2)]
        triples = combinations(factors + covariates, 3)
        groups += [triple for triple in triples if set(combinations(triple, 2)) <= ticked]
        labels = {group: choices.crossed(group) for group in groups}
        if labels != {group: box.description for group, box in self.interactions.boxes.items()}:
            self.interactions.offer(labels, ticked)
        outcome = self.outcome.value or ""
        if not self._is_typed:
            terms = factors, covariates, self.interactions.value, self.standardise.value
            self.formula.value = choices.write_formula(self._table, *terms, outcome)
        elif outcome != self._sides()[0]:
            self.formula.value = f"{outcome} ~ " * bool(outcome) + self._sides()[1]
        self._obstacle = "" if self.data is None else self._diagnose(self.data)

    def _diagnose(self, data: xr.Dataset) -> str:
        """Say why the model cannot be fitted to these data, if that is plain before trying."""
        advice = "Undo your change in the Load tab, or change the model."
        if gone := [n for t, names in self._usable.items() for n in t.value if n not in names]:
            return f"The data now have no {listing(gone)} that the model can use. {advice}"
        try:
            formulas.parse(self._sides()[1], [*self._table, *lacking(data, self.formula.value)])
        except MtssmError as error:
            return Message(error.message, advice)
        if (model := self.model.value) in _OF_SIDES and not suits_side_model(data, model):
            return f"The {model} model does not suit the choices under “Time and sides”. {advice}"
        return ""

    def _offer_outcomes(self, chosen: str | None = None) -> None:
        """List the model's outcomes. One that is `chosen` is listed whatever the data have."""
        if self.data is not None:
            offered = choices.outcomes(self.data, self._table, self.raw is not None)
            listed = offered.get(self.model.value, [])
            others = [chosen] if chosen and chosen not in dict(listed).values() else []
            parts.offer(self.outcome, [*listed, *others])
            self.outcome.value = chosen or self.outcome.value

    def _sides(self) -> tuple[str, str]:
        with suppress(MtssmError):
            return formulas.split(self.formula.value)
        return "", self.formula.value.rpartition("~")[2].strip()

    def _typed(self) -> None:
        """Clear the ticks, which no longer describe the formula."""
        self._is_typed, self._obstacle = True, ""
        for ticks in (self.factors, self.covariates):
            if ticks.value:
                ticks.offer({name: name for name in ticks.boxes}, [])
        self.interactions.offer({}, [])
        with self.quietly():
            outcome = self._sides()[0]
            steps = self.data is not None and outcome in outcomes.courses(self.data)
            of_sides = self.model.value if self.model.value in _OF_SIDES else "side"
            self.model.value = "path" if steps else "measure" if outcome else of_sides
            self._offer_outcomes(outcome)
        self._refresh()

    def _used(self) -> list[str] | None:
        """List the formula's variables, unless it cannot be read; `fit` would then say why."""
        with suppress(MtssmError):
            return formulas.parse(formulas.split(self.formula.value)[1], list(self._table)).columns
        return None

    def _refresh(self) -> None:
        with self.quietly():
            if self.data is not None and not self._obstacle and (used := self._used()) is not None:
                products = map(":".join, self.interactions.value)
                parts.offer(self.options["time_varying"], [_NONE, *used, *products])
                factors = choices.possible_factors(self._table[used])
                parts.offer(self.options["slopes"], [_NONE, *factors])
        parts.show(self._interactions, self.interactions.boxes)
        parts.show(self.outcome, self.model.value not in _OF_SIDES)
        for name in ("dead_zone", "chains", "draws", "family"):
            parts.show(
                self.options[name], (name == "dead_zone") == (self.model.value == "switching")
            )
        parts.show(self.scaled, self.model.value == "measure" and self.raw is not None)
        for part in (self._extensions, self._sampling):
            parts.show(part, self.model.value == "side")
        self.job.clear()
        parts.show(self.job, self.job.running or not self._obstacle)
        self.fit = self.history.get(self.definitions["fit"])
        if self.fit is not None:
            self.results.value = _results(self.fit)
        elif self.data is None:
            self.results.value = parts.say("There are no data to fit. See the Load tab.", "hint")
        elif self._obstacle:
            self.results.value = parts.say(self._obstacle, "error")
        else:
            text = "These settings have not been fitted yet." * bool(self.history)
            if self.formula.value.rpartition("~")[2].strip() == "1":
                text = "Nothing is ticked, so this model compares nothing. Tick your conditions."
            self.results.value = parts.say(text, "hint")
        self._listing.value = parts.listed(self.code)
        self.on_change()


def _results(fit: xr.DataTree) -> str:
    shown = [parts.say(f"Fitted {FitAttrs(fit).formula}.", "done")]
    shown += [parts.say(text, "warning") for text in FitAttrs(fit).warnings]
    draws = mtssm.StateDraws(fit)
    shown.append(parts.heading("Findings"))
    shown += map(parts.say, mtssm.findings(draws))
    shown.append(parts.say(findings.key(draws), "hint"))
    table = mtssm.summary(fit)
    hint = Message(f"In {lowered(table.attrs['axis'])}.", *table.attrs["notes"])
    inside = parts.say(hint, "hint") + parts.tabulate(table)
    return "".join([*shown, f"<details><summary>Coefficients</summary>{inside}</details>"])
