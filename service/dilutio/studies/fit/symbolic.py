"""Formulas as CasADi expressions, which can be differentiated and handed to CVODES."""

import ast
import math
import operator
from collections.abc import Callable, Container
from functools import reduce
from itertools import pairwise
from typing import Any

from dilutio.core.errors import JobError

try:
    import casadi
except ImportError as error:
    raise JobError(f'Fitting needs CasADi ({error}). Install it with: pip install "dilutio[fit]"') from None

__all__ = ["Symbol", "casadi", "symbolic"]

Symbol = Any

#: A solver may step just under zero, where a root or a logarithm of a concentration would have no value.
_TINY = 1e-30

_OPERATORS: dict[type, Callable[[Symbol, Symbol], Symbol]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: casadi.logic_and,
    ast.Or: casadi.logic_or,
}
_FUNCTIONS: dict[str, Callable[..., Symbol]] = {
    "abs": casadi.fabs,
    "min": lambda *terms: reduce(casadi.fmin, terms),
    "max": lambda *terms: reduce(casadi.fmax, terms),
    "sqrt": lambda x: casadi.sqrt(casadi.fmax(x, _TINY)),
    "exp": casadi.exp,
    "ln": lambda x: casadi.log(casadi.fmax(x, _TINY)),
    "log10": lambda x: casadi.log10(casadi.fmax(x, _TINY)),
    "sin": casadi.sin,
    "cos": casadi.cos,
    "tanh": casadi.tanh,
    "default": lambda first, otherwise: casadi.if_else(casadi.fabs(first) < math.inf, first, otherwise),
}


def symbolic(tree: ast.expr, lookup: Callable[[str], Symbol], species: Container[str] = ()) -> Symbol:
    """The tree of an `Expression`, with what `lookup` gives in place of each name.

    In a divisor, `species` count by their magnitude. Under −Ks, S/(Ks + S) is near 1 again, so a long step
    could pass the end of the substrate unnoticed; S/(Ks + |S|) leads back to zero.
    """

    def magnitude(name: str) -> Symbol:
        value = lookup(name)
        return casadi.if_else(value < 0, -value, value) if name in species else value

    def of(node: ast.expr) -> Symbol:
        match node:
            case ast.Constant(value=value):
                return casadi.SX(value)
            case ast.Name(id=name):
                return lookup(name)
            case ast.UnaryOp(op=ast.Not()):
                return casadi.logic_not(of(node.operand))
            case ast.UnaryOp():
                return -of(node.operand) if isinstance(node.op, ast.USub) else of(node.operand)
            case ast.BinOp(op=ast.Pow()):
                base, exponent = of(node.left), of(node.right)
                whole = exponent.is_constant() and float(exponent).is_integer()
                return (base if whole else casadi.fmax(base, _TINY)) ** exponent
            case ast.BinOp(op=ast.Div()):
                return of(node.left) / symbolic(node.right, magnitude)
            case ast.BinOp():
                return _OPERATORS[type(node.op)](of(node.left), of(node.right))
            case ast.Compare():
                pairs = pairwise(map(of, [node.left, *node.comparators]))
                tests = (_OPERATORS[type(op)](*pair) for op, pair in zip(node.ops, pairs, strict=True))
                return reduce(casadi.logic_and, tests)
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(of, node.values))
            case ast.IfExp():
                return casadi.if_else(of(node.test), of(node.body), of(node.orelse))
            case ast.Call(func=ast.Name(id=name)):
                return _FUNCTIONS[name](*map(of, node.args))
        raise NotImplementedError(ast.dump(node))

    return of(tree)
