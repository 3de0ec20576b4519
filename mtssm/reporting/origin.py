"""Where a report came from: its files, and the code that made it."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mtssm.common.wording import counted
from mtssm.fits.fitted import Fitted
from mtssm.models import fit
from mtssm.reporting.blocks import Block

_MOST_FILES = 300
_OPTIONS = (
    "stimuli",
    "filter",
    "intervals",
    "time_varying",
    "population",
    "sigma",
    "slopes",
    "seed",
)


def section(opened: Fitted, script: str | None) -> Iterator[Block]:
    """Name the files that were read, and quote the script or else the call that made the fit."""
    files = np.atleast_1d(opened.spec.data.attrs.get("files", [])).tolist()
    if files:
        more = f", and {len(files) - _MOST_FILES} more" * (len(files) > _MOST_FILES)
        yield Block(
            "text",
            f"Read from {counted(len(files), 'file')}: {', '.join(files[:_MOST_FILES])}{more}.",
        )
    else:
        yield Block("text", "The data do not say which files they came from.")
    made = f"Made with mtssm {opened.fit.attrs['mtssm_version']}"
    if script:
        yield Block("text", f"{made}, by:")
        yield Block("code", script.strip())
        return
    main = os.environ.get("JPY_SESSION_NAME") or getattr(
        sys.modules.get("__main__"), "__file__", ""
    )
    own = main and "site-packages" not in Path(main).parts
    yield Block("text", f"{made}{f', from {Path(main).name}' if own else ''}. The model was:")
    yield Block("code", _call(opened))


def _call(opened: Fitted) -> str:
    attrs, defaults = opened.fit.attrs, fit.__kwdefaults__ or {}
    given = {name: attrs[name] for name in _OPTIONS if name in attrs}
    given |= {f"{name}s": opened.fit["posterior"].sizes[name] for name in ("chain", "draw")}
    given = {n: v for n, v in given.items() if v != defaults[n] and (v or n == "seed")}
    if attrs.get("sampler") == "adaptive":
        given["sampler"] = "adaptive"
    constants = opened.fit["constant_data"].to_dataset()
    priors = zip(
        *(constants[n].values.tolist() for n in ("term", "prior_mean", "prior_sd")), strict=True
    )
    usual = (0, 5) if opened.scale.odds else (0, np.inf)
    if own := {term: (mean, sd) for term, mean, sd in priors if (mean, sd) != usual}:
        given["priors"] = own
    return (
        f"mtssm.fit(data, {attrs['formula']!r}{''.join(f', {n}={v!r}' for n, v in given.items())})"
    )
