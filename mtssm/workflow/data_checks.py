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
_VIEWS = {
    "check": "Checks against the data",
    "compare_profiles": "Groups of subjects",
    "contrasts": "Contrasts",
    "effects": "Main effects and interactions",
    "individual_effects": "Individual effects",
    "means": "Means",
    "posterior": "Coefficients",
    "profiles": "Profiles of all subjects",
    "trends": "Slopes of a covariate",
}
_ARGUMENTS = r"(\((?:[^()]|\([^()]*\))*\))?"
# Python within a sentence, and the words that take its place.
_PHRASES = {
    r" \(see mtssm\.\w+\)": "",
    "use keep to": "use “Trials to keep” to",
    r"(using|with) keep=( in mtssm\.prepare)?(?![\w{])": "under “Trials to keep”",
    rf"( with|:) mtssm\.recode{_ARGUMENTS}": " under “Recode”",
    rf"mtssm\.exclusions{_ARGUMENTS}": "“Left out”",
    r"with mtssm\.load": "under “Earlier work”",
    rf"(?<=path model)[:,] mtssm\.fit{_ARGUMENTS}": " (under “What to model”)",
    r'intervals="(\w+)"': r"the \1 intervals (under “Advanced”)",
    'stimuli="fixed"': "the stimuli as “all there are” (under “Advanced”)",
    r"""family=["'](\w+)["']""": r"the \1 distribution (under “Advanced”)",
    "leave out family=": "choose the normal distribution (under “Advanced”)",
    "without family=": "with the normal distribution (under “Advanced”)",
    r"\bdraws=(\d+)": r"\1 draws (under “Advanced”)",
    r"""time_varying=(["']).*?\1""": "an effect that changes over time (under “Extensions”)",
    r"a reference=": "a level under “Compare”",
    '(?<=[Ww]ith )towards="right"': "positive towards the right of the screen,",
    'width="page"': "the page width",
    r"^(start|end)=": r"The trials' \1 at ",
    "^every=": "A step of ",
} | {rf"mtssm\.(plot\.)?{f}\b{_ARGUMENTS}": f"the view “{view}”" for f, view in _VIEWS.items()}
# Advice that speaks of a Python argument, and the same for the workbench.
_ADVICE = {
    r"\bon=": "Choose the columns that match under “Other tables”.",
    r"\bscale=True": "Under “What to model”, tick “Lengths as shares of each reach”.",
    r"\bscale=": "Paths can be left as recorded under “Time and sides”.",
    r"\b(every|align|towards|until|rest|steps)=": "See the choices under “Time and sides”.",
    r"\bkeep\b[=.]|usual_start": "Trials can be left out under “Trials to keep”.",
    r"\binto=": "Type another name under “As a new variable”.",
    r"\bcontrast=": "Choose another under “Effect”.",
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
    """Put advice about Python in the workbench's terms. The first sentence is never replaced."""
    for code, words in _PHRASES.items():
        message = re.sub(code, words, message)
    message = re.sub(r"(^|\. )the view “", r"\1The view “", message)
    first, *rest = re.split(r"(?<=\.) (?=[A-Za-z])|; (?=\w+=)", message)
    if rest and not first.endswith("."):
        first += "."
    return " ".join([first, *dict.fromkeys(map(_reworded, rest))])


def _reworded(sentence: str) -> str:
    return next((advice for code, advice in _ADVICE.items() if re.search(code, sentence)), sentence)
