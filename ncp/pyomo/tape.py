"""Pyomo's nonlinear expressions as arrays, for their values and their exact sparse Jacobian.

Pyomo evaluates and differentiates one node at a time, on the values that the model holds, and has
no derivative for tanh or Expr_if. Here every node gets a slot in one array, and all nodes of one
depth and one operation are computed in one call of NumPy. The expressions are trees, so the
derivative by a node is that by its parent times one partial derivative. A tape does not refer to
the model, so it can be pickled, and later changes to the model do not reach it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core import value
from scipy import sparse
from scipy.special import xlogy

from ncp.checks import Array

# For each operation, its value and its partial derivatives, as functions of its arguments.
_RULES: dict[str, tuple[Callable[..., Any], Callable[..., tuple[Any, ...]]]] = {
    "sum": (np.positive, lambda a: (1.0,)),  # one term; the terms of a sum share their parent
    "neg": (np.negative, lambda a: (-1.0,)),
    "prod": (np.multiply, lambda a, b: (b, a)),
    "div": (np.divide, lambda a, b: (1 / b, -a / b / b)),
    "pow": (np.power, lambda a, b: (np.where(b == 0, 0, b * a ** (b - 1)), xlogy(a**b, a))),
    "sqrt": (np.sqrt, lambda a: (0.5 / np.sqrt(a),)),
    "exp": (np.exp, lambda a: (np.exp(a),)),
    "log": (np.log, lambda a: (1 / a,)),
    "log10": (np.log10, lambda a: (1 / (a * np.log(10)),)),
    "sin": (np.sin, lambda a: (np.cos(a),)),
    "cos": (np.cos, lambda a: (-np.sin(a),)),
    "tan": (np.tan, lambda a: (np.cos(a) ** -2,)),
    "asin": (np.arcsin, lambda a: ((1 - a * a) ** -0.5,)),
    "acos": (np.arccos, lambda a: (-((1 - a * a) ** -0.5),)),
    "atan": (np.arctan, lambda a: (1 / (1 + a * a),)),
    "sinh": (np.sinh, lambda a: (np.cosh(a),)),
    "cosh": (np.cosh, lambda a: (np.sinh(a),)),
    "tanh": (np.tanh, lambda a: (np.cosh(a) ** -2,)),
    "asinh": (np.arcsinh, lambda a: (1 / np.hypot(1, a),)),
    "acosh": (np.arccosh, lambda a: ((a * a - 1) ** -0.5,)),
    "atanh": (np.arctanh, lambda a: (1 / (1 - a * a),)),
    "abs": (np.abs, lambda a: (np.copysign(1.0, a),)),
    "Expr_if": (
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)),
        lambda test, a, b: (0.0, test, 1 - test),
    ),
    "<=": (lambda a, b: np.heaviside(b - a, 1.0), lambda a, b: (0.0, 0.0)),
    "<": (lambda a, b: np.heaviside(b - a, 0.0), lambda a, b: (0.0, 0.0)),
    "==": (lambda a, b: np.heaviside(-abs(b - a), 1.0), lambda a, b: (0.0, 0.0)),
}


class Tape:
    """A function from n numbers to n, of which row i is 0 unless it has an expression.

    `rows` holds triples of a row, its expression and the name of its component. `columns` gives
    the position of each variable that is not fixed, by its `id`.
    """

    def __init__(
        self, rows: Iterable[tuple[int, Any, str]], columns: Mapping[int, int], n: int
    ) -> None:
        slots = [0.0] * n  # the first n slots are the rows; constants keep their values
        leaves: list[tuple[int, int, int]] = []
        steps: dict[tuple[int, str], list[tuple[int, ...]]] = defaultdict(list)
        for row, expression, name in rows:
            stack = [(expression, row, 0)]
            while stack:
                node, slot, depth = stack.pop()
                if not getattr(node, "is_potentially_variable", bool)():
                    slots[slot] = float(value(node))
                elif id(node) in columns:
                    leaves.append((slot, row, columns[id(node)]))
                elif node.is_variable_type():
                    slots[slot] = float(value(node))
                elif node.is_named_expression_type():
                    stack.append((node.expr, slot, depth))
                else:
                    operation, arguments = _operation(node, name)
                    children = range(len(slots), len(slots) + len(arguments))
                    slots += [0.0] * len(arguments)
                    stack += [(a, k, depth + 1) for a, k in zip(arguments, children, strict=True)]
                    if operation == "sum":
                        steps[depth, operation] += [(slot, child) for child in children]
                    else:
                        steps[depth, operation].append((slot, *children))
        self._n, self._slots = n, np.array(slots)
        self._leaves = np.array(leaves, dtype=np.intp).reshape(-1, 3).T
        self._steps = [(key[1], np.array(steps[key]).T.copy()) for key in sorted(steps)]

    def __call__(self, x: Array) -> Array:
        """The values, with NaN or infinity where a row is undefined."""
        return self._values(x)[: self._n]

    def jacobian(self, x: Array) -> sparse.csr_array:
        """The derivatives, by one pass from the rows to the leaves."""
        values = self._values(x)
        slopes = np.ones_like(values)  # of each slot's row, by that slot
        with np.errstate(all="ignore"):
            for operation, (parents, *children) in self._steps:
                partials = _RULES[operation][1](*(values[child] for child in children))
                outer = slopes[parents]
                for child, partial in zip(children, partials, strict=True):
                    # The branch that Expr_if does not take may be undefined, and must not count.
                    slopes[child] = np.where(outer == 0, 0.0, outer * partial)
        slots, rows, columns = self._leaves
        return sparse.csr_array((slopes[slots], (rows, columns)), shape=(self._n, self._n))

    def _values(self, x: Array) -> Array:
        values = self._slots.copy()
        slots, _, columns = self._leaves
        values[slots] = x[columns]
        with np.errstate(all="ignore"):
            for operation, (parents, *children) in reversed(self._steps):
                result = _RULES[operation][0](*(values[child] for child in children))
                np.add.at(values, parents, result)
        return values


def _operation(node: Any, component: str) -> tuple[str, Any]:
    """The key of a node's rule, and its arguments."""
    if isinstance(node, nodes.SumExpression):
        return "sum", node.args
    if isinstance(node, nodes.ProductExpression):
        return "prod", node.args
    if isinstance(node, nodes.EqualityExpression):
        return "==", node.args
    if isinstance(node, nodes.InequalityExpression):
        return "<" if node.strict else "<=", node.args
    if isinstance(node, nodes.RangedExpression):
        pairs = zip((node.args[:2], node.args[1:]), node.strict, strict=True)
        return "prod", [nodes.InequalityExpression(*pair) for pair in pairs]
    if isinstance(node, nodes.ExternalFunctionExpression) or node.getname() not in _RULES:
        raise ValueError(f"{component} uses {node.getname()}, which ncp cannot differentiate")
    return node.getname(), node.args
