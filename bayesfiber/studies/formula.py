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
    *("np.log", "np.log10", "np.log1p", "np.exp", "np.sqrt", "np.abs", "np.square", "np.power"),
    *("contr.treatment", "Treatment"),
)
_FROM_R = {"factor": "C", "as.factor": "C", "as.numeric": "I", "sqrt": "np.sqrt", "abs": "np.abs", "log1p": "np.log1p"}
_POWER = re.compile(r"(`[^`]*`|[^\W\d][\w.]*(?:\((?:[^()]|\([^()]*\))*\))?)\s*(?:\^|\*\*)\s*(\d+\.?\d*)")
_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[\w.]*\s*\(|[)^]""")
_RANDOM = re.compile(r"\+?\s*\((?:[^()|]|\([^()]*\))*\|\|?(?P<groups>[^()|]+)\)")
MAX_CURVE_COLUMNS = 50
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

    def uses_of(self, variable: str) -> set[str]:
        """The functions that take this column as it is, with "" for a bare use and "?" for any deeper one."""
        alias, uses = self.aliases[variable], set()
        for text in (factor.expr for term in self.parsed() for factor in term.factors if alias in factor.expr):
            call = re.fullmatch(rf"(\w+)\({alias}(?:,.*)?\)", text)
            uses.add("" if text == alias else call[1] if call else "?")
        return uses

    def variables_in(self, text: object) -> tuple[str, ...]:
        """The columns that a term or factor uses."""
        return tuple(dict.fromkeys(self.variables[int(position)] for position in _ALIAS.findall(str(text))))


def split_formula(formula: str) -> tuple[list[str], str]:
    """The outcomes, and the right side, of a formula such as ``fa + md ~ group + age``."""
    left, tilde, terms = (part.strip() for part in formula.partition("~"))
    left = re.sub(r"^(?:cbind|mvbind)\((.*)\)$", lambda found: found[1].replace(",", "+"), left)
    outcomes = [name.strip().strip("`") for name in re.findall(r"\s*`[^`]*`|[^+]+", left) if name.strip()]
    if not (outcomes and tilde and terms):
        raise InputError(f"Cannot read the formula {formula!r}. Write it as in 'fa ~ group + age'.")
    return list(dict.fromkeys(outcomes)), terms


def split_random_terms(terms: str) -> tuple[str, list[str]]:
    """The terms without lme4's, such as ``(1 + visit | family/subject)``, and the columns that those group by."""
    groups = [name.strip(" `") for found in _RANDOM.finditer(terms) for name in re.split("[/:]", found["groups"])]
    return _RANDOM.sub("", terms).strip().removeprefix("+").strip(), list(dict.fromkeys(groups))


def spelled_out(terms: str) -> str:
    """The terms as their writer means them, in formulaic's words: there, ``age^2`` would be ``age:age``, or ``age``."""
    if len(terms) > MAX_LENGTH:
        raise InputError(f"The formula has {len(terms):,} characters. Keep it within {MAX_LENGTH:,}.")
    text, calls, start = "", [], 0
    for found in _PIECE.finditer(terms):
        piece = found[0]
        if piece.endswith("("):
            name = piece[:-1].strip()
            calls.append(bool(name))
            piece = f"{_FROM_R[name]}(" if name in _FROM_R else piece
        elif piece == ")":
            del calls[-1:]
        elif piece == "^" and any(calls):
            piece = "**"
        text, start = text + terms[start : found.start()] + piece, found.end()
    text += terms[start:]
    text = re.sub(r"\bns\(([^(),]+),\s*(?:df\s*=\s*)?(\d+)\s*\)", r"cr(\1, df=\2, constraints='center')", text)
    return _POWER.sub(
        lambda found: found[0] if _within_call(text[: found.start()]) else f"I({found[1]}**{found[2]})", text
    )


def _within_call(before: str) -> bool:
    calls: list[bool] = []
    for piece in _PIECE.findall(before):
        if piece.endswith("("):
            calls.append(bool(piece[:-1].strip()))
        elif piece == ")":
            del calls[-1:]
    return any(calls) or bool(before.count("`") % 2)


def read_formula(text: str, columns: Sequence[str]) -> SafeFormula:
    """Check the right side of a formula, such as ``class + bs(age, df=3)``, against a table's columns."""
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
        _check_curve_size(node, formula)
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


def _check_curve_size(call: ast.Call, formula: SafeFormula) -> None:
    sizes = [*call.args[1:2], *(one.value for one in call.keywords if one.arg in ("df", "degree"))]
    if ast.unparse(call.func) in ("bs", "cr", "poly"):
        for size in (one.value for one in sizes if isinstance(one, ast.Constant)):
            if isinstance(size, int | float) and size > MAX_CURVE_COLUMNS:
                raise InputError(
                    f"{formula.readable(ast.unparse(call))} has {size:,} columns. Give at most {MAX_CURVE_COLUMNS}."
                )
