"""All the panels as tabs, each fed by the one before it."""

import json
import os
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

import mtssm
from mtssm.common import MtssmError, replacing, user_path, warn
from mtssm.fits import Fitted
from mtssm.widgets import load, parts, resuming
from mtssm.widgets.browser import Browser
from mtssm.widgets.explore import ExplorePanel, ProfilePanel
from mtssm.widgets.fitting import FitPanel
from mtssm.widgets.playground import Playground
from mtssm.workflow import folders, scripting

_TABS = ["1. Load", "2. Fit", "3. Explore", "Playground", "Profiles"]
_ON_BINDER = "Binder deletes everything after ten idle minutes. Pack your work, and download it."


class Workbench(parts.Panel):
    """From files to a figure by clicking: load, fit and explore, with the playground beside them.

    Each study's choices are kept in a file of its own in the working folder (``workbench.json``,
    ``workbench-2.json``, ...), and a later workbench offers to `resume` them.

    Attributes
    ----------
    raw, data, fit : Dataset, Dataset and DataTree, or None
        The results of the choices that the tabs show now.
    code : str
        The Python that goes from the files to the figure.
    load, fitting, explore, profiles : LoadPanel, FitPanel, ExplorePanel, ProfilePanel
        The tabs. The last turns to the fit when it is opened.
    """

    def __init__(self) -> None:
        super().__init__()
        self.load, self.fitting, self.explore = load.LoadPanel(), FitPanel(None), ExplorePanel(None)
        self._next = [
            parts.button("Next: fit a model", lambda: self._turn_to(1), primary=True),
            parts.button("Next: explore the fit", lambda: self._turn_to(2), primary=True),
        ]
        self.load.actions.children, self.fitting.actions.children = self._next[:1], self._next[1:]
        self._comparable: dict[scripting.Code, bool] = {}
        self._playground, self._top, self.profiles = w.VBox(), Browser(), ProfilePanel(None)
        panels = [self.load, self.fitting, self.explore, self._playground, self.profiles]
        self.tabs = w.Tab(panels, titles=_TABS)
        self.tabs.observe(self._turned, "selected_index")
        self.load.on_change, self.fitting.on_change = self._loaded, self._fitted
        self.load.on_forget = self._forget
        self._file: Path | None = None
        self._saved: tuple[xr.DataTree | None, Path] = None, Path()
        self._folder, self._resuming = Path.cwd(), False
        self.earlier, self.status = parts.choice("Earlier work", width=560), w.HTML()
        resume = parts.button("Resume", lambda: self.resume(self.earlier.value), primary=True)
        self._offer, self._keeping = parts.row(self.earlier, resume), w.HTML()
        pack = parts.button("Pack my work", self.take_home)
        self._packed = Browser(failed=self._failed)
        self._home = parts.row(pack, self._packed, parts.hint(_ON_BINDER))
        parts.show(self._home, any(name.startswith("BINDER_") for name in os.environ))
        self.arrange(self._top, self._home, self._offer, self.status, self._keeping, self.tabs)
        self._forget()
        self._loaded()

    @property
    def raw(self) -> xr.Dataset | None:
        """The study as it was read."""
        return self.load.raw

    @property
    def data(self) -> xr.Dataset | None:
        """The prepared trials."""
        return self.load.data

    @property
    def fit(self) -> xr.DataTree | None:
        """The fit of the current data and settings, or the saved one that was opened."""
        return self.explore.fit

    @property
    def code(self) -> str:
        """The Python for all that has been done so far."""
        return self.load.code if self.fit is None else self.explore.code

    def resume(self, path: str | Path) -> None:
        """Take up earlier work, as the Resume button does. `status` says how that went.

        Parameters
        ----------
        path : str or Path
            A workbench's choices (``.json``), or a saved fit (``.nc``) to explore.
        """
        path = user_path(path)
        with parts.reporting(self.status, "Resuming…"):
            (self._open_fit if path.suffix == ".nc" else self._open_choices)(path)

    def take_home(self) -> None:
        """Save the current fit, and offer the whole folder as one download. Binder has a button."""
        with parts.reporting(self.status, "Packing…"):
            fit, file = self._saved
            if self.fit is not None and not (self.fit is fit and file.exists()):
                self._saved = self.fit, mtssm.save(self.fit, folders.unused("fit.nc"))
            self._packed.clear()
            self._packed.offer(mtssm.take_home().path)
            parts.show(self._home, True)

    def _failed(self, text: str) -> None:
        self.status.value = parts.say(text, "error")

    def _open_fit(self, path: Path) -> None:
        if not isinstance(fit := mtssm.load(path), xr.DataTree):
            raise MtssmError(f"{path.name} holds data, and not a fit. Choose a saved fit.")
        self.load.clear()
        source = path.name if path.parent == self._folder else path.as_posix()
        self.explore.use(fit, origin={"fit": scripting.call("load", source)})
        self._turn_to(2)

    def _open_choices(self, path: Path) -> None:
        self._resuming = True
        try:
            content, saved = path.read_bytes(), resuming.read(path)
            try:
                failed = self.load.resume(saved["sources"], saved["load"])
                failed += self.fitting.resume(saved["fit"])
                self._loaded()
                if self.fitting.formula.value != (formula := saved["fit"]["formula"]) and formula:
                    failed.append(f"Formula {formula}")
            except Exception:
                self.load.clear()  # A study without its rules or its model must not look ready.
                raise
        except MtssmError:
            raise
        except OSError as error:
            raise MtssmError(f"Cannot read {path.name}: {error.strerror}.") from error
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise MtssmError(f"{path.name} is damaged. Load the study again.") from error
        finally:
            self._resuming = False
        self._turn_to(0)
        # After either warning the file stays as it is, and further choices go to a new one.
        if other := saved.get("data", self.load.digest) != self.load.digest:
            files = [saved["sources"]["files"], *saved["sources"]["tables"]]
            where = " or ".join(os.path.abspath(file) for file in files if file) or "the sample"
            warn(f"These choices were made on other data than are now in {where}. Check each one.")
        if failed:
            warn(f"These choices are no longer on offer, so check them: {'; '.join(failed)}.")
        elif not other:
            self._keeping.value = parts.say("Your choices are back.", "done")
            if path.parent.samefile(self._folder):
                self._file, self._written = path.resolve(), content

    def _forget(self) -> None:
        """Begin another study, with the defaults, its own downloads and its own file of choices."""
        self._file, self._written, self._keeping.value = None, b"", ""
        if not self._resuming:
            self.status.value = ""
        self.fitting.clear()
        self.explore.forget()
        self.profiles.forget()
        parts.offer(self.earlier, resuming.earlier(self._folder))
        parts.show(self._offer, self.earlier.options)

    def _keep_choices(self) -> None:
        saved = {"format": resuming.FORMAT, "sources": self.load.sources, "data": self.load.digest}
        saved |= {"load": resuming.state(self.load), "fit": resuming.state(self.fitting)}
        content = f"{json.dumps(saved, indent=1)}\n".encode()
        with parts.reporting(self._keeping, ""):
            if content == self._written:
                return
            file = self._file or folders.unused(self._folder / resuming.FILE)
            if file.exists() and file.read_bytes() != self._written:
                theirs, file = file, folders.unused(self._folder / resuming.FILE)
                warn(
                    f"{theirs.name} was changed elsewhere, so these choices now go to {file.name}."
                )
            with replacing(file) as temporary:
                temporary.write_bytes(content)
            self._file, self._written = file, content

    def _turn_to(self, tab: int) -> None:
        self.tabs.selected_index = tab
        self._top.scroll()

    def _turned(self, change: Any) -> None:
        parts.show(self._offer, change.new == 0 and self.earlier.options)
        if self.tabs.children[change.new] is self._playground and not self._playground.children:
            self._playground.children = [Playground()]
        self._follow()

    def _follow(self) -> None:
        """Keep the profiles to the current fit. They are slow, so they wait until they are seen."""
        seen = self.tabs.children[self.tabs.selected_index or 0] is self.profiles
        if self.profiles.fit is not self.fit:
            self.profiles.use(self.fit if seen else None, self.raw, origin=self.explore.origin)

    def _loaded(self) -> None:
        parts.show(self._next[0], self.data is not None)
        self.fitting.use(self.data, self.load.definitions, self.raw, self.load.added)

    def _fitted(self) -> None:
        if self.raw is not None and not self._resuming:
            self._keep_choices()
        fit = self.fitting.fit
        parts.show(self._next[1], fit is not None)
        history = self.fitting.history
        for code in history.keys() - self._comparable:  # Opening a fit takes time, so ask once.
            self._comparable[code] = Fitted.of(history[code]).can("comparison")
        names = {_name(code): code for code in history if self._comparable[code]}
        current = {n: scripting.name("fit") for n, c in names.items() if history[c] is fit}
        fits = {name: history[code] for name, code in names.items()}
        origin = self.fitting.definitions | {"fits": scripting.mapping(names | current)}
        self.explore.use(fit, self.raw, fits, origin)
        self._follow()


def _name(code: scripting.Code) -> str:
    """Name a fit by its arguments after the data, which tell it from every other."""
    arguments = code.source.partition(", ")[2].removesuffix(")")
    return arguments.replace('"', "").replace(", seed=1,", ",").removesuffix(", seed=1")
