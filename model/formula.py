"""Arithmetic formulas. Python's parser reads the text, and only the tree's arithmetic is ever carried out."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..numerics.arrays import Floats
from . import limits
from .errors import ScenarioError, one_of, refuse

VARIABLES = ("age", "t", "P")

_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = ("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _UNARY} | {
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.power,
}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow"}
_OPERATIONS = _FUNCTIONS | {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "neg": np.negative,
}
_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)")
_TYPESET = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*"})
_GRAMMAR = f"Use numbers, parameters, + - * / ** and {', '.join(_FUNCTIONS)}."

# A number, None for the variable, or (operation, operand, ...).
_Tree = float | None | tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    tree: _Tree
    floor: float = 0.0
    """Smaller arguments are read as this, for a formula that has no value at 0."""

    @property
    def key(self) -> tuple[_Tree, float]:
        return (self.tree, self.floor)

    @property
    def constant(self) -> float | None:
        return self.tree if isinstance(self.tree, float) else None

    def __call__(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, np.maximum(x, self.floor)) + np.zeros_like(x)


def parse(
    text: str, place: str, parameters: Mapping[str, float], variable: str | None = None, states: Collection[str] = ()
) -> Formula:
    """Read a formula in `variable`, with the parameters' values put in. The `states` are for messages."""
    if len(text) > limits.FORMULA_LENGTH:
        rule = f"a formula may have {limits.FORMULA_LENGTH:,} characters, and this has {len(text):,}."
        raise refuse(place, text, rule, "Give parts of it names under [parameters], or use a table.")
    return Formula(" ".join(text.split()), _Parser(text, place, parameters, variable, states).tree())


def names_in(text: str) -> set[str]:
    return {match["name"] for match in _TOKEN.finditer(text) if match["name"]}


def is_name(text: str) -> bool:
    match = _TOKEN.fullmatch(text)
    return bool(match and match["name"])


def _evaluate(tree: _Tree, x: Any) -> Any:
    if not isinstance(tree, tuple):
        return x if tree is None else tree
    operation, operands = _OPERATIONS[tree[0]], [_evaluate(operand, x) for operand in tree[1:]]
    return operation(operands[0]) if len(operands) == 1 else reduce(operation, operands)


class _Parser:
    def __init__(
        self, text: str, place: str, parameters: Mapping[str, float], variable: str | None, states: Collection[str]
    ) -> None:
        self._text, self._place, self._parameters, self._variable = text, place, parameters, variable
        self._states = states
        self._words: dict[str, str] = {}

    def tree(self) -> _Tree:
        # Names and numbers become placeholders, so that `lambda` is a name and no literal is an integer.
        source = _TOKEN.sub(self._placeholder, " ".join(self._text.translate(_TYPESET).split()))
        if re.search(r"[<>=]", source):
            raise self._error("a formula cannot compare.", 'Write a jump as a table, with between = "step".')
        if not re.fullmatch(r"[\w +\-*/(),]+", source, re.ASCII):
            raise self._error("this is not a formula.", _GRAMMAR)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self._convert(ast.parse(source.strip(), mode="eval").body, 0)
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except SyntaxError as error:
            if "too many nested" in str(error):
                raise self._too_deep() from None
            remedy = "Match the brackets, and write each product with *."
            raise self._error("this formula cannot be read.", remedy) from None

    def _placeholder(self, match: re.Match[str]) -> str:
        key = f"_{len(self._words)}"
        self._words[key] = match[0]
        return f" {key} "

    def _convert(self, node: ast.expr, depth: int) -> _Tree:
        if depth > limits.FORMULA_DEPTH:
            raise self._too_deep()
        if isinstance(node, ast.Name):
            return self._value(self._words[node.id])
        operation, operands = self._split(node)
        tree = (operation, *(self._convert(operand, depth + 1) for operand in operands))
        if not all(isinstance(operand, float) for operand in tree[1:]):
            return tree
        with np.errstate(all="ignore"):
            value = float(_evaluate(tree, None))
        if not math.isfinite(value):
            rule = "a part of it is too large, divides by zero or has no real value."
            raise self._error(rule, "Check the formula and its parameters.")
        return value

    def _split(self, node: ast.expr) -> tuple[str, list[ast.expr]]:
        if isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
            return _SIGNS[type(node.op)], [node.left, node.right]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return "neg", [node.operand]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd):
            return "neg", [ast.UnaryOp(ast.USub(), node.operand)]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name, count = self._words[node.func.id], len(node.args)
            if name not in _FUNCTIONS:
                raise self._error(f"there is no function {name!r}.", one_of(name, _FUNCTIONS))
            if not (count >= 2 if name in ("min", "max") else count == 1 + (name == "pow")):
                raise self._error(f"{name} does not take {count} arguments.", "Check the commas.")
            return name, node.args
        if isinstance(node, ast.Tuple) and node.elts:
            raise self._error("a comma stands outside a function.", "Write decimals with a point.")
        raise self._error("this is not a formula.", _GRAMMAR)

    def _value(self, word: str) -> _Tree:
        if not is_name(word):
            if not math.isfinite(float(word)):
                raise self._error(f"the number {word[:20]} is too large.", "Check its exponent.")
            return float(word)
        if word == self._variable:
            return None
        if word in self._parameters or word in _CONSTANTS:
            return float(self._parameters[word] if word in self._parameters else _CONSTANTS[word])
        if word in VARIABLES:
            here = f"is a curve of {self._variable}" if self._variable else "is a plain number"
            remedy = "Put a dependence on t in `forcing`, and one on P in `crowding`."
            raise self._error(f"this {here}, so it cannot use {word}.", remedy)
        if word in self._states:
            remedy = (
                f'To make a rate depend on it, give the flow among = ["{word}"] and a `crowding` in P, such as '
                '"1/(1 + P/200)". An infection already counts the states in `by`. For a set number, use a parameter.'
            )
            raise self._error(f"{word} is a state, and a formula cannot name its count.", remedy)
        known = [*self._parameters, *filter(None, [self._variable]), *(_CONSTANTS if len(word) > 1 else ())]
        remedy = f"{one_of(word, known)} Or add it to [parameters]." if known else "Add it to [parameters]."
        raise self._error(f"{word!r} is not a parameter.", remedy)

    def _too_deep(self) -> ScenarioError:
        rule = f"a formula may be nested {limits.FORMULA_DEPTH} operations deep."
        return self._error(rule, "Give parts of it names under [parameters], or use a table.")

    def _error(self, rule: str, remedy: str) -> ScenarioError:
        return refuse(self._place, self._text, rule, remedy)
