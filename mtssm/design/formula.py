"""Parse a formula, and refuse anything in it but columns and a few transforms.

formulaic evaluates the calls in a formula as Python. Formulas arrive from text boxes and from
saved fits, so every call is checked against an allowed list before anything is evaluated.
"""

import ast
import re
from collections.abc import Collection
from keyword import iskeyword
from typing import Any, NamedTuple

from mtssm.errors import MtssmError, unknown

MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
TRANSFORMS = ("C", "I", "center", "scale", "poly", "bs", "cr", *MATHS)
_CODINGS = ("treatment", "sum", "helmert", "diff", "poly")
_DOTTED = {f"np.{name}" for name in MATHS} | {f"contr.{name}" for name in _CODINGS}
_SIZED = ("poly", "bs", "cr")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.USub, ast.UAdd)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_HIGHEST_POWER, _LARGEST_BASIS, _MOST_CROSSED = 5, 30, 8


class Parsed(NamedTuple):
    """A checked formula."""

    formula: Any  # formulaic's
    columns: list[str]
    as_factors: set[str]  # the columns wrapped in C()
    aliases: dict[str, str]  # stand-ins for columns that are named after Python's keywords


def quote(column: str) -> str:
    """Spell a column's name as a formula needs it."""
    return column if column.isidentifier() else f"`{column}`"


def parse(text: str, columns: Collection[str]) -> Parsed:
    """Parse a formula and check that it uses only these columns and the allowed transforms."""
    import formulaic

    if not isinstance(text, str) or not text.strip():
        raise MtssmError(f'The formula must be text such as "0 + condition"; got {text!r}.')
    right = _quote_spaced(text.strip().removeprefix("~"), columns)
    aliases = {f"{c}_": c for c in columns if iskeyword(c) and f"{c}_" not in columns}
    for alias, column in aliases.items():  # Python would not take C(class).
        right = re.sub(rf"(?<=\w\()`?{column}`?(?![\w `])", alias, right)
    _check_operators(text, re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "_", right))
    try:
        formula: Any = formulaic.Formula(right)
        factors = [factor for term in formula for factor in term.factors]
    except Exception as error:  # formulaic's parser raises several unrelated kinds.
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]
        raise MtssmError(
            f"Cannot read the formula {text!r}: {cause} Join columns with +, * or :, and put "
            "`backticks` round a name with spaces or symbols."
        ) from None
    used: dict[str, None] = {}
    as_factors: set[str] = set()
    for factor in factors:
        if factor.eval_method.value == "lookup":
            used[factor.expr] = None
        elif factor.eval_method.value == "python":
            _Checker(factor.expr, used, as_factors).run()
    names = list(dict.fromkeys(aliases.get(name, name) for name in used))
    for name in names:
        if name not in columns:
            raise unknown("trial variable", name, columns)
    aliases = {alias: column for alias, column in aliases.items() if alias in used}
    return Parsed(formula, names, {aliases.get(name, name) for name in as_factors}, aliases)


def _quote_spaced(text: str, columns: Collection[str]) -> str:
    """Put backticks round column names of several words."""
    spaced = sorted((c for c in columns if re.fullmatch(r"\w+( +\w+)+", c)), key=len, reverse=True)
    if not spaced:
        return text
    pattern = rf"`[^`]*`|'[^']*'|\"[^\"]*\"|\b({'|'.join(spaced)})\b"
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text)


def _check_operators(text: str, bare: str) -> None:
    if "~" in bare:
        raise MtssmError(
            f"The formula {text!r} has a left side, but the outcome is always the cursor's side. "
            "Give only what follows the ~."
        )
    if "|" in bare:
        raise MtssmError(
            f"The formula {text!r} has a | term. Leave it out: each subject has its own latent "
            "process, and the intervals allow for variation between subjects and stimuli."
        )
    powers = re.findall(r"(?:\*\*|\^)\s*([\d.]*\w*)", bare)
    if not all(re.fullmatch(r"\d(\.\d*)?", p) and float(p) <= _HIGHEST_POWER for p in powers):
        raise MtssmError(
            f"A power in the formula {text!r} must be a number up to {_HIGHEST_POWER}."
        )
    if bare.count("*") > 4 * _MOST_CROSSED or any(
        part.count("*") >= _MOST_CROSSED for part in bare.split("+")
    ):
        raise MtssmError(f"The formula {text!r} crosses too many variables. Use fewer * in it.")


class _Checker:
    """Walks one call of a formula, noting its columns and refusing what is not allowed."""

    def __init__(self, source: str, used: dict[str, None], as_factors: set[str]) -> None:
        self.source, self.used, self.as_factors = source, used, as_factors
        self.quoted: dict[str, str] = {}

    def run(self) -> None:
        """Check the whole call."""
        # A quotation mark in a quoted name could end a string for Python and not for us.
        if "__quoted" in self.source or re.search(
            r"['\"\\]", "".join(self.source.split("`")[1::2])
        ):
            raise self.refusal()
        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", self.stand_in, self.source), mode="eval")
        except SyntaxError:
            raise self.refusal() from None
        self.visit(tree.body)

    def stand_in(self, found: re.Match) -> str:
        """Replace a name in backticks by an identifier."""
        self.quoted[name := f"__quoted{len(self.quoted)}"] = found[1]
        return name

    def visit(self, node: ast.AST, text_allowed: bool = False) -> None:
        """Check one node and those below it."""
        match node:
            case ast.Name(id=name):
                self.used[self.quoted.get(name, name)] = None
            case ast.Constant(value=int() | float()):
                pass
            case ast.Constant(value=str(text)) if text_allowed and "__quoted" not in text:
                pass
            case ast.Attribute() if ast.unparse(node) in _DOTTED:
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
        if any(keyword.arg is None for keyword in call.keywords):
            raise self.refusal()
        if name.removeprefix("np.") in MATHS and options:  # NumPy would write into the second.
            raise self.refusal()
        if name in _SIZED and not all(
            isinstance(option, ast.Constant) and option.value in range(_LARGEST_BASIS + 1)
            for option in options
        ):
            raise MtssmError(f"The sizes in {self.source!r} must be from 0 to {_LARGEST_BASIS}.")
        for argument in (*call.args[:1], *options):
            self.visit(argument, name == "C" or name.startswith("contr."))
        if name == "C" and call.args and isinstance(first := call.args[0], ast.Name):
            self.as_factors.add(self.quoted.get(first.id, first.id))

    def refusal(self) -> MtssmError:
        """Build the error for this call."""
        return MtssmError(
            f"{self.source!r} is not allowed in a formula, which may hold only columns, arithmetic "
            f"and {', '.join(TRANSFORMS)}. Put `backticks` round a name with dots or symbols, or "
            'compute the variable first: data["name"] = ("subject", "trial"), values.'
        )
