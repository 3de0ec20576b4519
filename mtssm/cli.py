"""The command line: `mtssm fit` does the main job, and `mtssm lab` opens the notebooks."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import mtssm
from mtssm.errors import MtssmError, MtssmWarning
from mtssm.questions.effects import factors
from mtssm.study.trials import present
from mtssm.workflow.keeping import keep_where

_DEMO_FORMULA = "0 + type + bigram"
_COLUMNS = ("subject", "trial", "stimulus", "x", "y", "t")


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
    parser = _parser()
    args, passed_on = parser.parse_known_args(argv)
    if args.command == "fit" and passed_on:
        parser.error(f"unrecognized arguments: {' '.join(passed_on)}")
    try:
        with warnings.catch_warnings(action="always", category=MtssmWarning):
            warnings.showwarning = _show_warning
            if args.command == "fit":
                _fit(args)
            else:
                _lab(Path(args.folder), passed_on)
    except (MtssmError, OSError) as error:
        print(f"mtssm: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("mtssm: stopped", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mtssm", description="Analyse mouse-tracking experiments.")
    parser.add_argument("--version", action="version", version=f"mtssm {mtssm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit the model; print the summary and the contrasts")
    add = fit.add_argument
    add("files", nargs="*", metavar="FILE", help="files or folders; none for the simulated demo")
    add("--formula", metavar="F", help='what shifts the attraction, such as "0 + condition"')
    add("--keep", action="append", default=[], metavar="COLUMN=VALUE", help=(
        "analyse only such trials, as in correct=1; also != < <= > >=; may be repeated"
    ))  # fmt: skip
    add("--report", nargs="?", const="report.html", metavar="FILE", help="write an HTML report")
    add("--save", metavar="FILE", help="save the fit as netCDF")

    add = fit.add_argument_group("reading (guessed if left out)").add_argument
    for column in _COLUMNS:
        add(f"--{column}", metavar="COLUMN", help=f"the column that holds the {column}")
    add("--encoding", help="the files' text encoding, such as cp1252")

    add = fit.add_argument_group("model (see mtssm.prepare and mtssm.fit)").add_argument
    add("--steps", type=int, default=101)
    add("--rest", choices=["trim", "keep"], default="trim")
    add("--seed", type=int)
    add("--chains", type=int, default=4)
    add("--draws", type=int, default=1000)
    add("--sampler", choices=["independence", "adaptive"], default="independence")
    add("--filter", choices=["gaussian", "exact"], default="gaussian")
    add("--intervals", choices=["robust", "model"], default="robust")
    add("--time-varying", metavar="VARIABLE", help="let this effect change over time")

    lab = commands.add_parser(
        "lab",
        help="copy the notebooks to a folder and open JupyterLab there",
        epilog="Options after the folder, such as --no-browser, go to JupyterLab.",
    )
    lab.add_argument("folder", nargs="?", default="mtssm-notebooks", metavar="FOLDER")
    return parser


def _fit(args: argparse.Namespace) -> None:
    for path in filter(None, (args.report, args.save)):
        if any(Path(path).resolve() == Path(file).resolve() for file in args.files):
            raise MtssmError(f"{path} is one of the data files. Write the result elsewhere.")
    if args.report and not args.report.lower().endswith((".html", ".htm")):
        raise MtssmError(f"--report takes the name of an .html file to write; got {args.report!r}.")
    if args.files and args.formula is None:
        raise MtssmError('Say what to fit, as in --formula "0 + condition".')
    with warnings.catch_warnings(record=True) as caught:
        try:
            raw, data = _load(args)
        finally:
            said = [str(warning.message) for warning in caught]
            for message in said:
                _show_warning(message)
    print(*(note for note in data.attrs["notes"] if note not in said), sep="\n")
    options = ("seed", "chains", "draws", "sampler", "filter", "intervals", "time_varying")
    fit = mtssm.fit(
        data,
        args.formula or _DEMO_FORMULA,
        progress=sys.stderr.isatty(),
        **{name: getattr(args, name) for name in options},
    )
    _print_fit(data, fit)
    if args.save:
        print(f"\nSaved the fit to {mtssm.save(fit, args.save)}")
    if args.report:
        print(f"\nWrote the report to {mtssm.report(fit, args.report, raw=raw)}")


def _load(args: argparse.Namespace) -> tuple[xr.Dataset, xr.Dataset]:
    if args.files:
        columns = {name: getattr(args, name) for name in (*_COLUMNS, "encoding")}
        raw, keep = mtssm.read(args.files, **columns), args.keep
    else:
        print("No file was given, so this is the simulated demo study.")
        raw, keep = mtssm.datasets.demo(), args.keep or ["correct=1"]
    return raw, mtssm.prepare(raw, keep=keep_where(raw, keep), steps=args.steps, rest=args.rest)


def _print_fit(data: xr.Dataset, fit: xr.DataTree) -> None:
    def show(title: str, table: pd.DataFrame) -> None:
        text = table.to_string(float_format="{:.3f}".format, formatters={"ess": "{:.0f}".format})
        print(f"\n{title}\n{text}")

    trials = int(present(data).sum())
    print(f"Fitted {fit.attrs['formula']} to {trials} trials of ", end="")
    print(f"{fit['states'].sizes['subject']} subjects, with seed {fit.attrs['seed']}.")
    for reason, count in mtssm.exclusions(data)["reason"].value_counts().items():
        print(f"Excluded {count} trial(s): {reason}")
    show("Coefficients (log-odds; higher means more pull to the distractor)", mtssm.summary(fit))
    for factor, levels in factors(fit).items():
        if len(levels) <= 12:
            show(f"Contrasts of {factor}", mtssm.contrasts(fit, factor))
        else:
            print(f"\n{factor} has too many pairs of levels to print; see mtssm.contrasts.")
    for variable in fit.attrs["time_varying"]:
        found = mtssm.spans(mtssm.time_course(fit, variable)).set_index("contrast")
        if len(found):
            show(f"Where the effect of {variable} excludes 0 (% of the movement)", found)
        else:
            print(f"\nThe band for the effect of {variable} holds 0 at every step.")
    print(f"\nlower, upper: {mtssm.describe_intervals(fit)}.")


def _lab(folder: Path, options: list[str]) -> None:
    package = Path(__file__).parent
    # The wheel holds the notebooks inside the package; a checkout holds them beside it.
    source = next(p / "notebooks" for p in (package, package.parent) if (p / "notebooks").is_dir())
    folder.mkdir(parents=True, exist_ok=True)
    for notebook in sorted(source.glob("*.ipynb")):
        try:
            with open(folder / notebook.name, "xb") as copy:
                copy.write(notebook.read_bytes())
        except FileExistsError:
            print(f"Kept your {folder / notebook.name}", flush=True)
    from jupyterlab.labapp import LabApp

    os.chdir(folder)
    LabApp.launch_instance(argv=options)
