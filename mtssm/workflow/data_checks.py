"""What to make sure of before fitting, in words for someone who clicks and does not type."""

import json
import re

import pandas as pd
import xarray as xr

from mtssm.common.wording import counted
from mtssm.reading import names
from mtssm.study import trials
from mtssm.workflow import choices

_FEW_SUBJECTS = 5
_READING = "subject|trial|stimulus|x|y|t|time_unit|encoding|start|end"
# Advice that speaks of a Python argument, and the same for the workbench.
_ADVICE = {
    r"\bon=": "Choose the columns that match under “Other tables”.",
    r"\bscale=True": "Under “What to model”, tick “Lengths as shares of each reach”.",
    r"\bscale=": "Paths can be left as recorded under “Time and sides”.",
    r"\b(every|align|towards|until|rest|steps)=": "See the choices under “Time and sides”.",
    r"\bkeep\b[=.]|usual_start": "Trials can be left out under “Trials to keep”.",
    r"mtssm\.exclusions": "“Left out” lists them.",
    rf"\b({_READING})=": "You can choose under “Columns”.",
}


def doubts(data: xr.Dataset, table: pd.DataFrame) -> list[str]:
    """List signs that the columns or the rules are not what was meant, beyond any warnings.

    `table` is `choices.varying` of the raw data that `data` were prepared from.
    """
    present = trials.analysed_mask(data)
    subjects = present.any(1).sum()
    column = json.loads(data.attrs.get("columns", "{}")).get("subject")
    others = [name for name in names.known("subject", table) if name not in ("subject", column)]
    signs = []
    if subjects < _FEW_SUBJECTS:
        signs.append(
            f"There {'is' if subjects == 1 else 'are'} only {counted(subjects, 'subject')}, too "
            "few for intervals to rely on. If you tested more, choose their column under “Columns”."
        )
    if isinstance(column, str) and choices.CONDITION.search(column):
        signs.append(f"The subjects come from {column!r}, which sounds like a condition.")
    for name in others if "subject" in table else ():
        if table.groupby("subject", observed=True)[name].nunique().max() > 1:
            signs.append(
                f"One subject has several values of {name!r}. If that names the participants, "
                "choose it as the subject under “Columns”."
            )
    total = trials.recorded_mask(data).sum()
    if (lost := total - present.sum()) > total / 2:
        signs.append(f"Most trials are left out: {lost:,} of {total:,}. See “Left out”.")
    table = table.drop(columns=["subject", "trial"], errors="ignore")
    if not choices.possible_factors(table) and not choices.possible_covariates(table):
        signs.append("No variable can be compared. Attach a table, or recode one with many codes.")
    return signs


def plainly(message: str) -> str:
    """Put advice about Python's arguments in the workbench's terms. The first sentence stays."""
    message = re.sub(r" \(see mtssm\.\w+\)", "", message)
    message = message.replace("use keep to", "use “Trials to keep” to")
    first, *rest = re.split(r"(?<=\.) (?=[A-Za-z])|; (?=\w+=)", message)
    if rest and not first.endswith("."):
        first += "."
    return " ".join([first, *dict.fromkeys(map(_reworded, rest))])


def _reworded(sentence: str) -> str:
    return next((advice for code, advice in _ADVICE.items() if re.search(code, sentence)), sentence)
