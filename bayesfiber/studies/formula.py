"""Read a model formula so that it can do arithmetic on a table's columns, and nothing else.

Formulaic hands each factor to ``eval``. So every column is first replaced by an alias of ours, which keeps a table's
text out of the code, and every factor is then checked against a list of what it may hold.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from bayesfiber.core.errors import InputError

_FUNCTIONS = (
    *("bs", "cr", "poly", "center", "scale", "log", "log10", "log2", "exp", "I", "C"),
    *("np.log", "np.exp", "np.sqrt", "np.abs", "contr.treatment", "Treatment"),
)
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Constant, ast.List, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_ALIAS = re.compile(r"_column(\d+)_")
_WORD = re.compile(
    r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<bare>[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?"""
)
MAX_LENGTH = 2000


@dataclass(frozen=True)
class SafeFormula:
    """The right side of a formula, in which alias ``i`` stands for the column ``variables[i]``."""

    text: str
    aliased: str
    variables: tuple[str, ...]

    @property
    def aliases(self) -> dict[str, str]:
        """Each variable's name in ``aliased``."""
        return {name: f"_column{position}_" for position, name in enumerate(self.variables)}

    def parsed(self, ordering: str = "degree") -> Any:
        """Formulaic's terms: main effects first, or as typed under ``ordering="none"``."""
        return Formula(self.aliased, _ordering=ordering)

    def readable(self, text: object) -> str:
        """Text from formulaic, with the columns' own names."""
        names = {alias: name for name, alias in self.aliases.items()}
        return _ALIAS.sub(lambda match: names.get(match[0], match[0]), str(text))

    def variables_in(self, text: object) -> tuple[str, ...]:
        """The columns that a term or factor uses."""
        return tuple(dict.fromkeys(self.variables[int(position)] for position in _ALIAS.findall(str(text))))


def read_formula(text: str, columns: Sequence[str]) -> SafeFormula:
    """Check the right side of a formula, such as ``class + bs(age, df=3)``, against a table's columns."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters. Keep it within {MAX_LENGTH:,}.")
    if "|" in text or "~" in text:
        raise InputError(f"Cannot read the terms {text!r}. Write them as in 'group + age', without | or a second ~.")
    variables: list[str] = []

    def aliased(match: re.Match[str]) -> str:
        word = match["quoted"] or match["bare"]
        if word is None or match["use"] or word in ("True", "False"):
            return match[0]
        column = find_column(word, columns)
        if column not in variables:
            variables.append(column)
        return f"_column{variables.index(column)}_"

    formula = SafeFormula(text, _WORD.sub(aliased, text), tuple(variables))
    try:
        for term in formula.parsed():
            for factor in term.factors:
                _check(ast.parse(factor.expr, mode="eval"), formula)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise InputError(f"Cannot read the terms {text!r}. Write them as in 'group + bs(age, df=3)'.") from error
    return formula


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column called ``name``; letter case, spaces and punctuation count only where they tell two apart."""
    if name in columns:
        return name
    matches = [column for column in columns if _letters(column) == _letters(name)]
    if len(matches) != 1:
        listed = ", ".join(map(str, columns[:30])) + (" and more" if len(columns) > 30 else "")
        raise InputError(
            f"There is no column {name!r} among: {listed or 'none'}. Check its spelling and that its table was "
            "given; put a name with spaces between backticks."
        )
    return matches[0]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _check(node: ast.AST, formula: SafeFormula) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        allowed = ast.unparse(node.func) in _FUNCTIONS
        children.remove(node.func)
    elif isinstance(node, ast.Name):
        allowed = node.id in formula.aliases.values()
    elif isinstance(node, ast.BinOp) and not formula.variables_in(ast.unparse(node)):
        allowed = False  # Arithmetic on constants alone, as in 9**9**9, can run without end.
    else:
        allowed = isinstance(node, _SYNTAX)
    if not allowed:
        raise InputError(
            f"A formula cannot hold {formula.readable(ast.unparse(node)) or type(node).__name__!r}. "
            f"Use columns, arithmetic on them inside I(), and: {', '.join(_FUNCTIONS)}."
        )
    for child in children:
        _check(child, formula)
