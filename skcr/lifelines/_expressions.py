"""Read a formula's text: which columns it uses, and how. formulaic's own list misses many."""

import ast
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

# Calls and operators for which 1 is not 1.0: they name levels, or need integers or booleans.
_EXACT_CALLS = {"C", "astype", "where", "mask", "hashed"}
_EXACT_OPERATORS = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift)
# The names that an expression can use besides the columns.
_KNOWN = {*TRANSFORMS, "abs", "bool", "float", "int", "len", "max", "min", "round", "str", "sum"}


class Use(NamedTuple):
    """One mention of a column. It is `exact` where an integer or a boolean has to stay one."""

    column: str
    exact: bool = False
    in_call: bool = False


def parse(formula: Any) -> Any:
    """formulaic's terms of a right-hand side."""
    remedy = "formula has only the covariates, such as 'age + C(sex)', and no '~' or '|'."
    if not isinstance(formula, str):
        raise ValueError(f"{remedy} It is text; got {formula!r}.")
    try:
        terms = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error}") from error
    if not isinstance(terms, SimpleFormula):
        raise ValueError(remedy)
    return terms


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def _mentions(node: ast.AST, exact: bool, in_call: bool) -> Iterator[Use]:
    if isinstance(node, ast.Name):
        yield Use(node.id, exact, in_call)
        return
    if isinstance(node, ast.Call) and _called(node) == "Q":
        given = [*node.args, *(keyword.value for keyword in node.keywords)]
        names = [each.value for each in given if isinstance(each, ast.Constant)]
        yield from (Use(str(name), exact, in_call) for name in names)
        return
    exact |= _called(node) in _EXACT_CALLS or isinstance(node, ast.Subscript)
    exact |= isinstance(getattr(node, "op", None), _EXACT_OPERATORS)
    # A comparison gives the same booleans for 1 and for 1.0.
    exact &= not isinstance(node, ast.Compare)
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
            yield from _mentions(child, exact, in_call or isinstance(node, ast.Call))


def uses(terms: Any, available: Collection[Any]) -> Iterator[Use]:
    """The columns that some terms mention. One of the `available` hides a function of its name."""
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            yield Use(factor.expr)
        elif factor.eval_method.value == "python":
            tree = ast.parse(re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", factor.expr))
            own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
            for use in _mentions(tree, False, False):
                if use.column in available or use.column not in _KNOWN | own:
                    yield use
