"""The pieces that the panels share: text, controls, layout, long lists and background jobs.

All text passes through `escape` here, and nowhere else, and `say` words its remedies as clicks. A
panel sets its own controls `quietly`, so that only the user's changes run an action. A list of many
names shows the likely ones, and finds the rest by a search. Long work runs in a `Job`, which has a
thread of its own.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w
import pandas as pd
from altair.utils.schemapi import debug_mode

from mtssm.errors import MtssmError, collected
from mtssm.plot import live
from mtssm.questions.tables import readable, shown
from mtssm.workflow.controls import HINTS, LABELS, WORDS, options, plainly
from mtssm.workflow.scripting import Code, Scope

_MOST_ROWS, _ROWS_IN_SIGHT, _MOST_COLUMNS = 500, 14, 10
_HEADINGS = WORDS["headings"]
_CSS = Path(__file__).with_name("panels.css").read_text("utf-8")


def say(text: str, kind: str = "") -> str:
    """Return a paragraph: plain, or a "hint", "working", "done", "warning" or "error"."""
    return f'<p class="{kind}">{escape(plainly(text))}</p>' if text else ""


def heading(text: str, hint: str = "") -> str:
    """Return a heading, with a line of help."""
    return f"<h4>{escape(text)}</h4>{say(hint, 'hint')}"


def listed(code: str) -> str:
    """Return code under its heading."""
    return f"{heading('The same in Python')}<pre>{escape(code.strip())}</pre>" if code else ""


def tabulate(table: pd.DataFrame) -> str:
    """Return a table, with its named index as the first columns."""
    if table.empty:
        return ""
    plain = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    frame = shown(table) if plain else shown(table).reset_index(allow_duplicates=True)
    sides = ["" if kind.kind in "iuf" else ' class="text"' for kind in frame.dtypes]
    frame = readable(frame)
    if len(frame) < _MOST_COLUMNS < frame.shape[1]:  # Too wide to see whole, so on its side.
        frame = frame.set_index(frame.columns[0]).T.rename(_HEADINGS).reset_index()
        sides = [sides[0]] + [""] * (frame.shape[1] - 1)

    def row(tag: str, cells: Iterable[Any]) -> str:
        cells = zip(sides, map(str, cells), strict=True)
        return f"<tr>{''.join(f'<{tag}{s}>{escape(c)}</{tag}>' for s, c in cells)}</tr>"

    names = (_HEADINGS.get(name, name) for name in frame.columns)
    body = "".join(row("td", cells) for cells in frame[:_MOST_ROWS].itertuples(index=False))
    more = f"Scroll for all {len(frame)} rows." * (len(frame) > _ROWS_IN_SIGHT)
    if len(frame) > _MOST_ROWS:
        more = f"Scroll for the first {_MOST_ROWS} of {len(frame):,} rows."
    wide = frame.shape[1] > _MOST_COLUMNS
    more += f" Scroll sideways for all {frame.shape[1]} columns." * wide
    more = f"{table.attrs.get('rows', '')} {more}".strip()
    whole = f"<table>{row('th', names)}{body}</table>"
    return f'<div class="scroll{" wide" * wide}">{whole}</div>{say(more, "hint")}'


def failure(error: BaseException, worded: Callable[[str], str] = plainly) -> str:
    """Return an error as a paragraph. One that mtssm did not expect is named by its kind."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, MtssmError):
        text = worded(error.message)
    if isinstance(error, MemoryError):
        text = "There is not enough memory. Shut down other notebooks' kernels, and try again."
    return say(text, "error")


@contextmanager
def reporting(
    status: w.HTML, working: str, worded: Callable[[str], str] = plainly
) -> Iterator[list[str]]:
    """Say that work is going on, and then show its warnings and any error instead of raising them.

    Yields the list of the warnings' texts so far. `worded` rewrites a text before it is shown.
    """
    status.value, outcome = say(working, "working"), ""
    with collected() as messages:
        try:
            yield messages
        except Exception as error:  # Raised from a click, it would reach only JupyterLab's log.
            outcome = failure(error, worded)
        finally:
            cautions = (say(worded(text), "warning") for text in dict.fromkeys(messages))
            status.value = outcome + "".join(cautions)


def row(*children: w.Widget) -> w.Box:
    """Put widgets side by side, on as many lines as they need."""
    return w.Box(children, layout={"flex_flow": "row wrap", "align_items": "center"})


def beside(left: list[w.Widget], right: list[w.Widget]) -> w.Box:
    """Put controls to the left of what they change, or above it on a narrow screen."""
    box = w.Box([w.VBox(left), w.VBox(right)], layout={"flex_flow": "row wrap"})
    return box.add_class("beside")


def banner(text: w.HTML, buttons: w.Widget) -> w.Box:
    """Put a verdict and its buttons on one line."""
    return row(text, buttons).add_class("banner")


def labelled(kind: type, label: str, width: int | None = None, **traits: Any) -> Any:
    """Make a control whose label is never cut short, and which reports only finished edits."""
    continuous = traits.pop("continuous_update", False)
    return restyled(kind(**traits), label, width, continuous)


def restyled(control: Any, label: str, width: int | None = None, continuous: bool = False) -> Any:
    """Give a control that exists the label and the manners of a `labelled` one."""
    width = width or (270 if control.has_trait("readout") else None)  # A slider has no own width.
    control.description, control.style.description_width = label, "initial"
    control.layout.width, control.layout.max_width = f"{width}px" if width else "auto", "96%"
    control.layout.margin = "2px 16px 2px 2px"
    if control.has_trait("continuous_update"):
        control.continuous_update = continuous
    return control


def choice(label: str, options: Iterable[Any] = (), width: int | None = None) -> w.Dropdown:
    """Make a list to choose from."""
    return labelled(w.Dropdown, label, width, options=list(options))


def setting(name: str, width: int | None = None, kind: type = w.Dropdown, **traits: Any) -> Any:
    """Make the control for an argument, under the label by which advice names it."""
    listed = {"options": options(name)} if kind is w.Dropdown else {}
    return labelled(kind, LABELS[name], width, **listed | traits)


def tick(label: str, value: bool = False) -> w.Checkbox:
    """Make a box to tick."""
    return labelled(w.Checkbox, label, value=value, indent=False)


def hint(text: str) -> w.HTML:
    """Make a line of help."""
    return w.HTML(say(text, "hint"))


def toggle(label: str, hidden: w.DOMWidget) -> w.ToggleButton:
    """Hide a widget, and make the button that shows it."""
    made = w.ToggleButton(description=label, layout={"width": "auto"})
    made.observe(lambda change: show(hidden, change.new), "value")
    show(hidden, False)
    return made


def button(label: str, action: Callable[[], Any], primary: bool = False) -> w.Button:
    """Make a button."""
    made = w.Button(description=label, button_style="primary" * primary, layout={"width": "auto"})
    made.on_click(lambda _: action())
    return made


def fold(title: str, *children: w.Widget) -> w.Accordion:
    """Put widgets under a title that opens on a click."""
    return w.Accordion([w.VBox(children)], titles=[title])


def show(widget: w.DOMWidget, visible: Any) -> None:
    """Show or hide a widget."""
    widget.layout.display = None if visible else "none"


def with_choice(control: w.Dropdown, options: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Add a list's choice to options that lack it, so that other data cannot undo it unseen."""
    if not control.value or control.value in [value for _, value in options]:
        return options
    return [*options, (f"{control.value} (missing)", control.value)]


def offer(control: w.Dropdown, options: Iterable[Any]) -> None:
    """Give a list new options, and keep its choice if that is still among them.

    No value may be None, for which a list shows a blank. The panels use "" instead.
    """
    chosen, pairs = control.value, [o if isinstance(o, tuple) else (str(o), o) for o in options]
    if pairs != list(control.options):
        values = [value for _, value in pairs]
        control.options = pairs
        control.index = (values.index(chosen) if chosen in values else 0) if values else None


class _Watcher(w.VBox):
    """A column of widgets, whose controls can be set without setting off their actions."""

    def __init__(self, style: str) -> None:
        if tuple(map(int, w.__version__.split(".")[:2])) < (8, 1):
            raise MtssmError(HINTS["old_widgets"].format(w.__version__))
        super().__init__()
        self.add_class(style)
        self.lock, self._muted = threading.RLock(), False

    def _watch(self, action: Callable[[], Any], *controls: w.Widget) -> None:
        def changed(_: Any) -> None:
            with self.lock:
                if not self._muted:
                    action()

        for control in controls:
            control.observe(changed, "value")

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Set controls without running their actions."""
        with self.lock:
            before, self._muted = self._muted, True
            try:
                yield
            finally:
                self._muted = before


class Panel(_Watcher):
    """A whole tab of the workbench."""

    def __init__(self) -> None:
        super().__init__("mtssm")
        self.on_change: Callable[[], None] = lambda: None

    def arrange(self, *children: w.Widget) -> None:
        """Fill the panel."""
        self.children = [w.HTML(f"<style>\n{_CSS}</style>", layout={"display": "none"}), *children]

    def watch(self, action: Callable[[], Any], *controls: w.Widget) -> None:
        """Run an action whenever the user changes one of the controls."""
        self._watch(action, *controls)

    def __repr__(self) -> str:
        return f"<mtssm {type(self).__name__}: run this cell in JupyterLab to use it>"


class Section(_Watcher):
    """A part of a panel, which reports the user's changes to its controls but not its own."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__("section")
        self.changed = changed

    def watch(self, *controls: w.Widget, action: Callable[[], None] | None = None) -> None:
        """Report whenever the user changes one of the controls, or run another action."""
        self._watch(action or self.changed, *controls)


class Figure(w.Box):
    """A place for one chart at a time. It needs no network, and loads Vega on first use."""

    def __init__(self) -> None:
        super().__init__(layout={"overflow": "auto", "margin": "6px 0"})
        self.add_class("figure")
        self.chart: Any = None
        self._view = live.Live(live.shared().model_id)
        self.children = [self._view]

    @contextmanager
    def redrawing(self) -> Iterator[None]:
        """Enclose the making of a chart and its `draw`. If nothing is drawn, the old one goes."""
        self.chart = None
        try:
            with debug_mode(False):  # Altair would check every part of the chart as it is made.
                yield
        finally:
            if self.chart is None:
                self.draw(None)

    def draw(self, chart: Any) -> None:
        """Show a chart, or with None nothing."""
        self._view.show(chart)
        self.chart = chart


IN_SIGHT = 12


def matching(names: Iterable[Any], text: str) -> list:
    """List the names that hold the text, in either case. Without a text, none do."""
    wanted = text.strip().casefold()
    return [name for name in names if wanted and wanted in str(name).casefold()]


def search_box(label: str, action: Callable[[], None]) -> w.Text:
    """Make a box that acts at each letter."""
    box = labelled(w.Text, label, 300, placeholder="part of a name", continuous_update=True)
    box.observe(lambda _: action(), "value")
    return box


class Shortlist(w.Dropdown):
    """A list of a few `fixed` options and the likely names. Setting any other name adds it."""

    names: Any = ()

    def fill(self, fixed: list[tuple[str, Any]], names: list, likely: list) -> None:
        """Offer these, and keep the choice if it is still among them."""
        self._fixed, self.names, self._likely = fixed, names, likely[:IN_SIGHT]
        self.search("")

    def search(self, text: str, *also: Any) -> None:
        """Show the names that hold some text, or without one the likely ones."""
        shown = matching(self.names, text) if text.strip() else self._likely
        kept = [name for name in (self.value, *also) if name in self.names]
        offer(self, [*self._fixed, *dict.fromkeys([*shown, *kept])])

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "value" and value in self.names and value not in dict(self.options).values():
            self.search("", value)
        super().__setattr__(name, value)


class Variable(Section):
    """A `Shortlist` of variables, with a search box when there are more than it shows."""

    def __init__(self, label: str, nothing: str, chosen: Callable[[], None]) -> None:
        super().__init__(chosen)
        self.list = labelled(Shortlist, label, 300)
        self._nothing, self._last, self._offered = (nothing, ""), "", [""]
        self._search = search_box("Find another", self._narrow)
        self.watch(self.list, action=self._report)
        self.children = [self.list, self._search]
        self.offer([])

    @property
    def value(self) -> Any:
        """The chosen variable. One that is not on offer can be set too, and is then `missing`."""
        return self.list.value

    @value.setter
    def value(self, name: Any) -> None:
        if name not in self._offered:
            with self.quietly():
                offer(self.list, [*self.list.options, (str(name), name)])
        self.list.value = name

    @property
    def missing(self) -> bool:
        """Whether the chosen variable is no longer on offer."""
        return bool(self.value) and self.value not in self._offered

    def offer(self, names: list, *fixed: tuple[str, Any]) -> None:
        """Offer names, the likely ones first. A choice that they lack stays, as `missing`."""
        self._offered = ["", *names, *(value for _, value in fixed)]
        first = [self._nothing, *fixed]
        with self.quietly():
            self.list.fill(with_choice(self.list, first) if self.missing else first, names, names)
        self._settle()

    def _narrow(self) -> None:
        with self.quietly():
            self.list.search(self._search.value)

    def _settle(self) -> None:
        self._last = self.list.value
        show(self._search, len(self.list.names) > IN_SIGHT and not self._last)

    def _report(self) -> None:
        if self.list.value != self._last:  # New options make a list pass through its first one.
            self._settle()
            self.changed()


class Ticks(w.Box):
    """Tick boxes, whose `value` lists the ticked options. Past `most`, a search finds the rest."""

    def __init__(self, on_tick: Callable[[Any], None], most: int = IN_SIGHT) -> None:
        super().__init__(layout={"flex_flow": "row wrap", "max_height": "304px"})
        self.boxes: dict[Any, w.Checkbox] = {}
        self._on_tick, self._most = on_tick, most
        self.search = search_box("Find another", self._arrange)

    @property
    def value(self) -> list:
        """The ticked options."""
        return [option for option, box in self.boxes.items() if box.value]

    @value.setter
    def value(self, ticked: list) -> None:
        for option in [*self.value, *ticked]:
            if option in self.boxes:  # Ticking one box can make or remove others.
                self.boxes[option].value = option in ticked
        self._arrange()

    def offer(self, labels: dict[Any, str], ticked: Iterable[Any]) -> None:
        """Make a box for each option."""
        old, ticked = self.boxes.values(), list(ticked)
        self.boxes = {option: tick(label, option in ticked) for option, label in labels.items()}
        for option, box in self.boxes.items():
            box.observe(lambda _, option=option: self._on_tick(option), "value")
        self._arrange()
        for box in old:
            box.close()

    def _arrange(self) -> None:
        options = list(self.boxes)
        first = {*options[: self._most], *self.value}
        matches = [o for o in matching(options, self.search.value) if o not in first]
        self.search.placeholder = f"{len(options) - self._most} more; type part of a name"
        shown = [self.boxes[option] for option in options if option in first]
        search = [self.search] if len(options) > self._most else []
        self.children = [*shown, *search, *(self.boxes[option] for option in matches)]


class _CancelledError(Exception):
    """Raised inside a job's report of progress, to stop it."""


class Job(w.Box):
    """A start button with the progress of the call that it starts. One runs at a time."""

    def __init__(self, label: str, on_start: Callable[[], Any]) -> None:
        self.start_button = button(label, on_start, primary=True)
        self.cancel_button = button("Cancel", self.cancel)
        self.bar, self.status = w.FloatProgress(max=1.0), w.HTML()
        children = [self.start_button, self.cancel_button, self.bar, self.status]
        super().__init__(children, layout={"flex_flow": "row wrap", "margin": "8px 0"})
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._set_running(False)

    def start(self, code: Code, names: dict[str, Any], finish: Callable[[Any], None]) -> None:
        """Run a call that takes ``progress=``, and pass its result to `finish` unless stopped."""
        if self._stop.is_set():
            self.wait()
        if self.running:
            return
        self._stop.clear()
        self._set_running(True)
        self.status.value = say("Starting. The very first run takes longer.", "working")
        scope = Scope(**names)
        scope.extra = {"progress": self._report}
        # Some kernels can send to the browser only within the context of the click.
        work = partial(copy_context().run, self._work, code, scope, finish)
        self._thread = threading.Thread(target=work, daemon=True)
        try:
            self._thread.start()
        except RuntimeError as error:  # A container may have no room for a thread.
            self._thread = None
            self._end(failure(error))

    def cancel(self) -> None:
        """Stop the work at its next report of progress."""
        if self.running:
            self.status.value = say("Stopping…", "working")
            self._stop.set()

    def wait(self) -> None:
        """Return when the work has ended."""
        if self._thread is not None:
            self._thread.join()

    def clear(self) -> None:
        """Take away what the last run said."""
        if not self.running:
            self.status.value = ""

    def _report(self, share: float) -> None:
        if self._stop.is_set():
            raise _CancelledError
        if abs(share - self.bar.value) >= 0.01:
            self.bar.value = share
            self.status.value = say(f"Working: {share:.0%}", "working")

    def _work(self, code: Code, scope: Scope, finish: Callable[[Any], None]) -> None:
        outcome = ""
        try:
            with collected() as messages:
                result = scope(code)
            self._report(1.0)
            finish(result)
            kept = getattr(result, "attrs", {}).get("warnings", ())  # They are shown with it.
            outcome = "".join(say(m, "warning") for m in dict.fromkeys(messages) if m not in kept)
        except _CancelledError:
            outcome = say("Cancelled.", "warning")
        except BaseException as error:  # Nobody else would see it in this thread.
            outcome = failure(error)
        finally:
            self._end(outcome)

    def _end(self, outcome: str) -> None:
        """Free the controls and say how it went. If one of them fails, the others still change."""
        try:
            self._set_running(False)
        finally:
            self.status.value = outcome

    def _set_running(self, running: bool) -> None:
        self.running = running
        with ExitStack() as each:
            each.callback(show, self.bar, running)
            each.callback(show, self.cancel_button, running)
            each.callback(setattr, self.bar, "value", 0.0)
            each.callback(setattr, self.start_button, "disabled", running)
