"""A model as the user writes it: a formula, and normal priors on its coefficients.

formulaic evaluates the calls in a formula as Python. Formulas arrive from text boxes and from
saved fits, so every call is checked against an allowed list before anything is evaluated.
"""

import ast
import re
import unicodedata
from collections.abc import Collection, Mapping
from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np

from mtssm.common import NOTES, Floats, Message, MtssmError, Remedy, unknown

MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
TRANSFORMS = ("C", "I", "center", "scale", "poly", "bs", "cr", *MATHS)
_CODINGS = ("treatment", "sum", "helmert", "diff", "poly")
_DOTTED = {f"np.{name}" for name in MATHS} | {f"contr.{name}" for name in _CODINGS}
_SIZED = ("poly", "bs", "cr")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.USub, ast.UAdd)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_HIGHEST_POWER, _LARGEST_BASIS, _MOST_CROSSED = 5, 30, 8
_QUOTED = r"""`(?:[^`]|``)*`|'[^']*'|"[^"]*\""""
_RECODE = Remedy("give its labels numbers with mtssm.recode.", recode=...)
_AS_NUMBERS = Message("write x alone if it holds numbers, and else", _RECODE)
_REFERENCE = Remedy("give reference= to mtssm.contrasts.", reference=...)
_BINOMIAL = Remedy('fit with family="binomial".', family="binomial")
_FROM_R = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "as.character"], "write C(x)."),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], _AS_NUMBERS),
    "relevel": Message('write C(x, contr.treatment("first")), or', _REFERENCE),
    "ns": "write cr(x, df=3).",
    "ifelse": "write the comparison itself, as in C(x > 5).",
    "interaction": "write a:b.",
    "cbind": Message("give one row a trial with an outcome of 0 or 1, and", _BINOMIAL),
}
_STAND_IN = "_mtssm_column"


class Parsed(NamedTuple):
    """A checked formula. In it, a column whose name Python cannot read has a stand-in."""

    formula: Any  # formulaic's
    columns: list[str]
    as_factors: set[str]  # the columns wrapped in C()
    aliases: dict[str, str]  # the column of each stand-in
    uses: dict[str, list[str]]  # the columns of each of formulaic's factors
    spelled: dict[str, str]  # each of those factors as the user would write it


def with_intercept(terms: str) -> str:
    """Take off the "0 +" with which the side model's terms often begin."""
    return re.sub(r"^~?\s*0\s*\+\s*", "", terms).lstrip("~ ")


def quote(column: str) -> str:
    """Spell a column's name as a formula needs it. A backtick in the name is doubled."""
    return column if _readable(column) else f"`{column.replace('`', '``')}`"


def _readable(name: str) -> bool:
    """Tell whether Python reads a name as itself; it would turn a micro sign into a Greek mu."""
    return name.isidentifier() and unicodedata.is_normalized("NFKC", name)


def split(text: str) -> tuple[str, str]:
    """Return what stands before a formula's ~, which may be nothing, and what follows it."""
    if not isinstance(text, str) or not text.strip():
        raise MtssmError(f'The formula must be text such as "0 + condition"; got {text!r}.')
    for call in re.findall(r"(?<![\w.])([\w.]+)\s*\(", re.sub(_QUOTED, "_", text)):
        if call in _FROM_R:
            raise MtssmError(f"{call}() in the formula {text!r} is R's.", "Here,", _FROM_R[call])
    marks = [match for match in re.finditer(f"{_QUOTED}|~", text) if match[0] == "~"]
    if not marks:
        return "", text.strip()
    left, right = text[: marks[0].start()].strip(), text[marks[0].end() :].strip()
    if len(marks) > 1 or not right:
        example = '"deviation ~ condition"'
        raise MtssmError(f"The formula {text!r} needs one ~ with terms after it, as in {example}.")
    return left, right


def parse(text: str, columns: Collection[str]) -> Parsed:
    """Parse a formula's terms, and check that they use only these columns and allowed calls."""
    import formulaic

    left, right = split(text)
    if left:
        raise MtssmError(NOTES["no_left_side"].format(text))
    right, aliases = _with_stand_ins(_quote_spaced(right, columns), columns)
    _check_operators(text, re.sub(_QUOTED, "_", right))
    try:
        formula: Any = formulaic.Formula(right)
        factors = {factor.expr: factor for term in formula for factor in term.factors}
    except Exception as error:  # formulaic's parser raises several unrelated kinds.
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]
        raise MtssmError(
            f"Cannot read the formula {text!r}: {_spell(cause, aliases)} Join columns with +, * "
            "or :, and put `backticks` round a name with spaces or symbols."
        ) from None
    uses, spelled, as_factors = {}, {}, set()
    for source, factor in factors.items():
        if factor.eval_method.value == "lookup":
            used, spelled[source] = [source], aliases.get(source, source)
        elif factor.eval_method.value == "python":
            spelled[source] = _spell(source, aliases)
            checker = _Checker(source, spelled[source])
            used = list(checker.used)
            as_factors |= {aliases.get(name, name) for name in checker.as_factors}
        else:
            continue
        uses[source] = list(dict.fromkeys(aliases.get(name, name) for name in used))
    names = list(dict.fromkeys(name for used in uses.values() for name in used))
    for name in names:
        if name not in columns:
            raise unknown("trial variable", name, columns)
    aliases = {alias: column for alias, column in aliases.items() if column in names}
    return Parsed(formula, names, as_factors, aliases, uses, spelled)


def _with_stand_ins(text: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """Replace the names in backticks, and those that are Python's keywords, by identifiers."""
    aliases = {f"{c}_": c for c in columns if iskeyword(c) and f"{c}_" not in columns}
    for alias, column in aliases.items():
        text = re.sub(rf"(?<=\w\()(`?){column}\1(?![\w `])", alias, text)
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match) -> str:
        if not match[0].startswith("`"):
            return match[0]
        name = match[0][1:-1].replace("``", "`")
        plain = _readable(name) and not iskeyword(name)
        return name if plain else quoted.setdefault(name, f"{_STAND_IN}{len(quoted)}_")

    text = re.sub(_QUOTED, stand_in, text)
    return text, aliases | {alias: name for name, alias in quoted.items()}


def _spell(source: str, aliases: dict[str, str]) -> str:
    """Put the names in backticks back."""
    return re.sub(rf"{_STAND_IN}\d+_", lambda match: quote(aliases.get(match[0], match[0])), source)


def _quote_spaced(text: str, columns: Collection[str]) -> str:
    """Put backticks round column names of several words."""
    spaced = sorted((c for c in columns if re.fullmatch(r"\w+( +\w+)+", c)), key=len, reverse=True)
    if not spaced:
        return text
    pattern = rf"{_QUOTED}|\b({'|'.join(spaced)})\b"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def _check_operators(text: str, bare: str) -> None:
    if "|" in bare:
        raise MtssmError(NOTES["bar_term"].format(text))
    powers = re.findall(r"(?:\*\*|\^)\s*([\d.]*\w*)", bare)
    if not all(re.fullmatch(r"\d(\.\d*)?", p) and float(p) <= _HIGHEST_POWER for p in powers):
        allowed = f"a number up to {_HIGHEST_POWER}"
        raise MtssmError(f"A power in the formula {text!r} must be {allowed}.")
    crossed = [part.count("*") for part in bare.split("+")]
    if sum(crossed) > 4 * _MOST_CROSSED or max(crossed) >= _MOST_CROSSED:
        raise MtssmError(f"The formula {text!r} crosses too many variables. Use fewer * in it.")


class _Checker:
    """Walks one call of a formula, noting its columns and refusing what is not allowed."""

    def __init__(self, source: str, spelled: str) -> None:
        self.spelled = spelled
        self.used: dict[str, None] = {}
        self.as_factors: set[str] = set()
        if "`" in source:  # formulaic would take it for the start of a name, even inside a string.
            raise self.refusal()
        try:
            tree = ast.parse(source, mode="eval")
        except SyntaxError:
            raise self.refusal() from None
        self.visit(tree.body)

    def visit(self, node: ast.AST, text_allowed: bool = False) -> None:
        """Check one node and those below it."""
        types = (int, float, str) if text_allowed else (int, float)
        literal = isinstance(node, ast.Constant) and isinstance(node.value, types)
        match node:
            case ast.Name(id=name):
                self.used[name] = None
            case _ if literal or (isinstance(node, ast.Attribute) and ast.unparse(node) in _DOTTED):
                pass
            case ast.List(elts=items) if text_allowed:
                for item in items:
                    self.visit(item, True)
            case ast.UnaryOp(op=op, operand=operand) if isinstance(op, _OPERATORS):
                self.visit(operand)
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() | float())):
                self.visit(left)
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
                self.visit(left)
                self.visit(right)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                self.visit(left)
                self.visit(right, True)
            case ast.Call(func=function) if ast.unparse(function) in (*TRANSFORMS, *_DOTTED):
                self.visit_call(node, ast.unparse(function))
            case _:
                raise self.refusal()

    def visit_call(self, call: ast.Call, name: str) -> None:
        """Check the arguments of an allowed transform."""
        options = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        overwrites = name.removeprefix("np.") in MATHS and options  # NumPy writes into the second.
        if overwrites or any(keyword.arg is None for keyword in call.keywords):
            raise self.refusal()
        sizes = (option.value if isinstance(option, ast.Constant) else None for option in options)
        if name in _SIZED and not all(size in range(_LARGEST_BASIS + 1) for size in sizes):
            raise MtssmError(f"The sizes in {self.spelled!r} must be from 0 to {_LARGEST_BASIS}.")
        for argument in (*call.args[:1], *options):
            self.visit(argument, name == "C" or name.startswith("contr."))
        if name == "C" and call.args and isinstance(first := call.args[0], ast.Name):
            self.as_factors.add(first.id)

    def refusal(self) -> MtssmError:
        """Build the error for this call."""
        if "^" in self.spelled:
            return MtssmError(f"In {self.spelled!r}, ^ is R's power. Here, write it as I(x**2).")
        cause = f"{self.spelled!r} is not allowed in a formula, which may hold only columns,"
        cause += f" arithmetic and {', '.join(TRANSFORMS)}."
        quoted = "Put `backticks` round a name with dots or symbols, or"
        computed = 'compute the variable first: data["name"] = ("subject", "trial"), values.'
        return MtssmError(cause, quoted, Remedy(computed))


Priors = Mapping[str, tuple[float, float]] | tuple[float, float] | None


def normal_priors(priors: Priors, terms: list[str], usual_sd: float) -> tuple[Floats, Floats]:
    """Return the prior mean and sd of each term."""
    table = dict.fromkeys(terms, (0.0, usual_sd))
    if not isinstance(priors, Mapping):
        priors = dict.fromkeys(terms, priors) if priors else {}
    for term, prior in priors.items():
        if term not in table:
            raise unknown("term", term, terms)
        try:
            mean, sd = map(float, prior)
        except (TypeError, ValueError):
            mean = sd = np.nan
        if not (np.isfinite(mean) and 1e-6 <= sd <= 1e6):
            allowed = "(mean, sd), with sd from 1e-6 to 1e6"
            raise MtssmError(f"The prior of {term!r} must be {allowed}; got {prior!r}.")
        table[term] = (mean, sd)
    means, sds = np.array(list(table.values())).T
    return means.copy(), sds.copy()
