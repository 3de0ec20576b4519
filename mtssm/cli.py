"""The command line: `mtssm fit` does the main job, and `mtssm lab` opens the notebooks."""

import argparse
import gc
import io
import itertools
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

import mtssm
from mtssm.common import Team, catalogue, check_writable, lowered, painter, remembering, user_path
from mtssm.design.formula import split
from mtssm.errors import MtssmError, collected, warn, worded
from mtssm.models import FAMILIES
from mtssm.questions import descriptives, tables
from mtssm.reading.names import ROLES
from mtssm.reporting.findings import key
from mtssm.reporting.paragraph import aside, left_out, removed, size
from mtssm.saving.netcdf import check_name
from mtssm.side_model.filters import driver
from mtssm.study.trials import notes_of
from mtssm.workflow import choices, exclusions, views

_FIT_OPTIONS = "seed chains draws sampler filter intervals time_varying stimuli family dead_zone"
_TYPES: dict[str, Any] = {"int": int, "float": float, "start": lambda s: 0 if s == "0" else s}
_DEMO_FORMULA = "0 + type + bigram"
_UNUSED = {"anywidget", "cffi", "isoduration", "rfc3986_validator"}
"""Altair and numba load these if they can. `mtssm fit` needs none, and would wait for them."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status.

    Parameters
    ----------
    argv : list of str, optional
        The arguments; by default the process's own.

    Returns
    -------
    int
        0 on success, 1 for input that cannot be used, 130 after Ctrl-C.
    """
    if own_process := argv is None:  # It makes many objects, and few cycles.
        gc.set_threshold(1_000_000)
    parser = _parser()
    argv = list(sys.argv[1:] if argv is None else argv)
    # After "lab", every word but the folder is JupyterLab's.
    ours = 1 if argv[:1] == ["lab"] and not {"-h", "--help"} & set(argv) else len(argv)
    args, passed_on = parser.parse_known_args(argv[:ours])
    for stream in (sys.stdout, sys.stderr):  # See `wording.spell_plainly`.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mtssm")
    if args.command == "fit" and passed_on:
        parser.error(f"unrecognized arguments: {' '.join(passed_on)}")
    try:
        if args.command == "fit":
            with Team():  # It holds BLAS to one thread. Idle ones would spin on the painter's core.
                _fit(args, _quoted(["mtssm", *argv]))
        else:
            _lab(*_folder_among(args.folder, passed_on + argv[ours:]))
    except (MtssmError, OSError) as error:
        print(f"mtssm: error: {_flagged(getattr(error, 'message', str(error)))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("mtssm: stopped", file=sys.stderr)
        return 130
    if own_process:
        gc.freeze()  # Else Python's exit would search every library's objects for cycles.
    return 0


def run() -> None:
    """Be the process of a command."""
    plain = sys.argv[1:2] == ["fit"] and "IPython" not in sys.modules
    hidden: dict[str, Any] = dict.fromkeys(_UNUSED - sys.modules.keys() if plain else ())
    sys.modules.update(hidden)
    try:
        sys.exit(main())
    finally:  # A script may have run this, and may go on.
        for name in hidden:
            del sys.modules[name]


@contextmanager
def _warnings_printed() -> Iterator[list[str]]:
    """Print each of a block's warnings once, also if the block fails."""
    with collected() as messages:
        try:
            yield messages
        finally:
            for message in dict.fromkeys(messages):
                print(f"Warning: {_flagged(message)}", file=sys.stderr)


def _flagged(message: str) -> str:
    """Word the remedies of a message as flags, where `mtssm fit` has them."""
    return worded(message, _flags)


def _flags(settings: dict[str, Any]) -> str | None:
    known = settings.keys() <= vars(_parser().parse_args(["fit"])).keys()
    return " and ".join(itertools.starmap(_flag, settings.items())) if known else None


def _flag(name: str, value: object) -> str:
    if name == "scale":
        name, value = "no_scale", value is False or value is ...
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is False:
        return f"leave out {flag}"
    if isinstance(value, list):
        return f"repeat {flag}"
    return f"use {flag}" if value is ... or value is True else f"use {flag} {_quoted([str(value)])}"


def _quoted(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mtssm", description="Analyse mouse-tracking experiments.")
    parser.add_argument("--version", action="version", version=f"mtssm {mtssm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit the model; print the findings and their tables")
    guessed = "guessed if left out; repeat an option to join columns"
    reading = fit.add_argument_group(f"reading ({guessed})")
    model = fit.add_argument_group("model (see mtssm.prepare and mtssm.fit)")
    for group, options in zip((fit, reading, model), catalogue("cli").values(), strict=True):
        for flag, option in options.items():
            known = {"choices": ["gaussian", *FAMILIES]} if flag == "--family" else {}
            known |= {"type": _TYPES[option["type"]]} if "type" in option else {}
            group.add_argument(flag, **option | known)

    about = "copy the notebooks to a folder and open the quick start in JupyterLab"
    epilog = "Other options, such as --no-browser or --port 9999, go to JupyterLab."
    lab = commands.add_parser("lab", help=about, epilog=epilog)
    lab.add_argument("folder", nargs="?", default="mtssm-notebooks", metavar="FOLDER")
    return parser


@remembering()
def _fit(args: argparse.Namespace, command: str) -> None:
    inputs = {user_path(file).resolve() for file in (*args.files, *args.attach)}
    for path in filter(None, (args.report, args.save)):
        if user_path(path).resolve() in inputs:
            raise MtssmError(f"{path} is one of the data files. Write the result elsewhere.")
        check_writable(path)
    if args.report and user_path(args.report).suffix.lower() not in (".html", ".htm"):
        raise MtssmError(f"--report takes the name of an .html file to write; got {args.report!r}.")
    if args.save:
        check_name(args.save)
    formula = args.formula or _DEMO_FORMULA
    model, options = _model(args)
    if args.report:
        painter.start()
        if (args.formula or not args.files) and not (args.switching or split(formula)[0]):
            driver.load("gaussian", meanwhile="exact")  # The side model's report needs both.
    with _warnings_printed() as warned:
        raw, data = _load(args)
    print(*(_flagged(note) for note in notes_of(data) if note not in warned), sep="\n")
    with _warnings_printed():
        data = mtssm.with_measure(data, raw, formula, scale=args.scale_measures)
        fit = model(data, formula, progress=sys.stderr.isatty(), **options)
    done = [f"Saved the fit to {mtssm.save(fit, args.save)}"] if args.save else []
    with _warnings_printed():
        _print_fit(draws := mtssm.StateDraws(fit), raw)
        if args.report:
            written = mtssm.report(draws, args.report, raw=raw, script=command)
            done.append(f"Wrote the report to {written}")
    print("", *done, sep="\n", end="\n" * bool(done))


def _model(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the function that fits the chosen model, and its options. Refuse those of another."""
    model: Any = mtssm.switching if args.switching else mtssm.fit
    given = {name: getattr(args, name) for name in _FIT_OPTIONS.split()}
    options = {name: given.pop(name) for name in model.__kwdefaults__ if name in given}
    usual = vars(_parser().parse_args(["fit"]))
    if odd := {name: None for name, value in given.items() if value != usual[name]}:
        which = "has no such option" if args.switching else "is fitted only with --switching"
        raise MtssmError(f"The switching model {which}, so {_flags(odd)}.")
    return model, options


def _load(args: argparse.Namespace) -> tuple[xr.Dataset, xr.Dataset]:
    if args.files:
        columns = {name: getattr(args, name) for name in (*ROLES, "encoding", "start", "end")}
        raw, keep = mtssm.read(args.files, **columns), args.keep
    else:
        print("No file was given, so this is the simulated demo study.")
        raw, keep = mtssm.datasets.demo(), args.keep or ["correct=1"]
    if len(args.on) > len(args.attach):
        raise MtssmError("There are more --on than --attach. Give each table its keys in turn.")
    for table, keys in itertools.zip_longest(args.attach, args.on):
        pairs = [key.partition("=") for key in keys.split(",")] if keys else []
        raw = mtssm.attach(raw, table, {a.strip(): (b or a).strip() for a, _, b in pairs})
    if args.files and args.formula is None:
        print(choices.describe_variables(raw))
        raise MtssmError('Say what to fit with these variables, as in --formula "0 + condition".')
    names = ("steps", "rest", "every", "align", "towards", "scale")
    options = {name: getattr(args, name) for name in names}
    return raw, mtssm.prepare(raw, keep=exclusions.keep_where(raw, keep), **options)


def _print_fit(draws: mtssm.StateDraws, raw: xr.Dataset) -> None:
    viewer, opened = views.Viewer(draws, raw), draws.posterior
    print(f"Fitted {opened.attrs.formula} to {size(opened.spec)}, with seed {opened.attrs.seed}.")
    for reason, row in left_out(opened.spec).iterrows():
        print(f"Excluded {removed(row)}: {reason}")
    print(skipped := aside(opened.spec), end="\n" * bool(skipped))
    print(f"\nFindings\n{mtssm.findings(draws)}\n\n{key(draws)}")
    for name, view in viewer.available().items():
        if view.printed:
            _print_view(name, view, viewer)
    for factor in (name for name in viewer.levels if name not in viewer.factors):
        print(f"{factor} has too many pairs of levels to print; see mtssm.contrasts.")


def _print_view(name: str, view: views.View, viewer: views.Viewer) -> None:
    """Print a view's table for each choice that its entry asks for, and then the tables' notes."""
    notes: list[str] = []
    for values in (view.printed if callable(view.printed) else views.once)(viewer):
        if "factor" in view.controls and viewer.chosen(**values).factor not in viewer.factors:
            continue
        title = " of ".join([name, *map(str, values.values())])
        try:
            table = viewer.compute(view, "table", **values)
        except MtssmError as error:
            warn(f"“{title}” is left out.", error.message)
            continue
        if table.index.names[0] == "measure":
            table = table[table.index.isin(descriptives.MAIN_MEASURES, 0)]
        print(f"\n{title}\n{tables.readable(table).to_string()}")
        notes += table.attrs.get("notes", ())
        if intervals := table.attrs.get("intervals"):
            notes.append(f"In {lowered(table.attrs['axis'])}; lower, upper: {intervals}.")
    for note in dict.fromkeys(notes):
        print(_flagged(note))


def _folder_among(folder: str, options: list[str]) -> tuple[Path, list[str]]:
    """Find a folder among the options, where it cannot be the value of one."""
    from jupyterlab.labapp import LabApp

    for k, (before, word) in enumerate(itertools.pairwise(["", *options])):
        is_flag = before.lstrip("-") in LabApp.flags
        valued = before.startswith("-") and "=" not in before and not is_flag
        if not word.startswith("-") and not valued:
            return user_path(word), options[:k] + options[k + 1 :]
    return user_path(folder), options


def _lab(folder: Path, options: list[str]) -> None:
    package = Path(__file__).parent
    # The wheel holds the notebooks inside the package; a checkout holds them beside it.
    source = next(p / "notebooks" for p in (package, package.parent) if (p / "notebooks").is_dir())
    folder.mkdir(parents=True, exist_ok=True)
    driver.compile_elsewhere("gaussian", "exact")
    notebooks = sorted(source.glob("*.ipynb"))
    for notebook in notebooks:
        try:
            with open(folder / notebook.name, "xb") as copy:
                copy.write(notebook.read_bytes())
        except FileExistsError:
            print(f"Kept your {folder / notebook.name}", flush=True)
    from jupyterlab.labapp import LabApp

    os.chdir(folder)
    LabApp.launch_instance(argv=[notebooks[0].name, *options])
