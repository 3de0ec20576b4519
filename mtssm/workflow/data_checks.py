"""What to make sure of before fitting, in words for someone who clicks and does not type."""

import json

import pandas as pd
import xarray as xr

from mtssm.common import StudyAttrs, counted
from mtssm.reading import names
from mtssm.study import trials
from mtssm.workflow import choices
from mtssm.workflow.controls import plainly as plainly

_FEW_SUBJECTS = 5


def doubts(data: xr.Dataset, table: pd.DataFrame) -> list[str]:
    """List signs that the columns or the rules are not what was meant, beyond any warnings.

    `table` is `choices.varying` of the raw data that `data` were prepared from.
    """
    present = trials.analysed_mask(data)
    subjects = present.any(1).sum()
    column = json.loads(StudyAttrs(data).columns).get("subject")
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
