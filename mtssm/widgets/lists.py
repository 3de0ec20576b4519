"""Controls that choose among many names: the likely ones in sight, and the rest by a search."""

from collections.abc import Callable, Iterable
from typing import Any

import ipywidgets as w

from mtssm.widgets import parts

IN_SIGHT = 12


def matching(names: Iterable[Any], text: str) -> list:
    """List the names that hold the text, in either case. Without a text, none do."""
    wanted = text.strip().casefold()
    return [name for name in names if wanted and wanted in str(name).casefold()]


def search_box(label: str, action: Callable[[], None]) -> w.Text:
    """Make a box that acts at each letter."""
    box = parts.labelled(w.Text, label, 300, placeholder="part of a name", continuous_update=True)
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
        parts.offer(self, [*self._fixed, *dict.fromkeys([*shown, *kept])])

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "value" and value in self.names and value not in dict(self.options).values():
            self.search("", value)
        super().__setattr__(name, value)


class Variable(parts.Section):
    """A `Shortlist` of variables, with a search box when there are more than it shows."""

    def __init__(self, label: str, nothing: str, chosen: Callable[[], None]) -> None:
        super().__init__(chosen)
        self.list = parts.labelled(Shortlist, label, 300)
        self._nothing, self._last = (nothing, ""), ""
        self._search = search_box("Find another", self._narrow)
        self.watch(self.list, action=self._report)
        self.children = [self.list, self._search]

    def offer(self, names: list, *fixed: tuple[str, Any]) -> None:
        """Offer names, the likely ones first, without reporting a choice."""
        with self.quietly():
            self.list.fill([self._nothing, *fixed], names, names)
        self._settle()

    def _narrow(self) -> None:
        with self.quietly():
            self.list.search(self._search.value)

    def _settle(self) -> None:
        self._last = self.list.value
        parts.show(self._search, len(self.list.names) > IN_SIGHT and not self._last)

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

    def offer(self, labels: dict[Any, str], ticked: Iterable[Any]) -> None:
        """Make a box for each option."""
        old, ticked = self.boxes.values(), list(ticked)
        self.boxes = {
            option: parts.labelled(w.Checkbox, label, value=option in ticked, indent=False)
            for option, label in labels.items()
        }
        for option, box in self.boxes.items():
            box.observe(lambda _, option=option: self._on_tick(option), "value")
        self._arrange()
        for box in old:
            box.close()

    def _arrange(self) -> None:
        options = list(self.boxes)
        first = {*options[: self._most], *self.value}
        found = [o for o in matching(options, self.search.value) if o not in first]
        self.search.placeholder = f"{len(options) - self._most} more; type part of a name"
        self.children = [
            *(self.boxes[option] for option in options if option in first),
            *[self.search] * (len(options) > self._most),
            *(self.boxes[option] for option in found),
        ]
