"""The formulas of a plant file: arithmetic on named numbers, and nothing else.

The text is parsed, and only a new tree, built from the few kinds of node that are allowed, is compiled.
"""

import ast
import math
import random
from collections.abc import Callable, Mapping

from plant_sim import kinetics
from plant_sim.errors import PlantError, suggestion

MAX_LENGTH = 2000


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _steps(time: float, first: float, *changes: float) -> float:
    """`first`, and then each (time, value) pair's value from its time on."""
    reached = [value for start, value in zip(changes[::2], changes[1::2], strict=True) if time >= start]
    return reached[-1] if reached else first


# Each function with the numbers of arguments that it takes.
_MANY = range(2, MAX_LENGTH)
_FUNCTIONS: dict[str, tuple[Callable[..., float], range | tuple[int]]] = {
    **{name: (getattr(math, name), (1,)) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh")},
    "abs": (abs, (1,)),
    "floor": (lambda value: float(math.floor(value)), (1,)),
    "pow": (math.pow, (2,)),
    "min": (min, _MANY),
    "max": (max, _MANY),
    "clip": (_clip, (3,)),
    "steps": (_steps, _MANY[::2]),
    "monod": (kinetics.monod, (3,)),
    "haldane": (kinetics.haldane, (4,)),
    "contois": (kinetics.contois, (4,)),
    "blackman": (kinetics.blackman, (3,)),
}
# These get the source of randomness as a hidden first argument.
_RANDOM_FUNCTIONS: dict[str, tuple[Callable[..., float], range | tuple[int]]] = {
    "uniform": (random.Random.uniform, (2,)),
    "normal": (random.Random.gauss, (2,)),
    "choice": (lambda dice, *options: dice.choice(options), _MANY),
}
_CALLABLE = _FUNCTIONS | _RANDOM_FUNCTIONS
_GLOBALS: dict[str, object] = {"__builtins__": {}} | {
    name: function for name, (function, _) in _CALLABLE.items()
}


class Expression:
    """A compiled formula. `names` holds the names that it reads, and `is_random` tells whether it draws."""

    def __init__(self, source: str | float) -> None:
        """Raises ValueError, with the cause, for text that is no formula."""
        self.source = str(source)
        self.names: set[str] = set()
        self.is_random = False
        if len(self.source) > MAX_LENGTH:
            raise ValueError(f"a formula has at most {MAX_LENGTH} characters. Split it into [variables].")
        function = ast.parse("lambda values, dice: 0", mode="eval")
        assert isinstance(function.body, ast.Lambda)
        try:
            parsed = ast.parse(" ".join(self.source.replace("^", "**").split()), mode="eval")
            function.body.body = self._rebuild(parsed.body)
            code = compile(ast.fix_missing_locations(function), "<plant file>", "eval")
        except (SyntaxError, OverflowError):
            raise ValueError(f'"{self.source}" is no formula. Write it like "0.4 * S / (Ks + S)".') from None
        except (RecursionError, MemoryError):
            raise ValueError("the formula is nested too deeply. Split it into [variables].") from None
        self._function: Callable[[Mapping[str, float], random.Random | None], float] = eval(code, _GLOBALS)

    def __call__(self, values: Mapping[str, float], dice: random.Random | None = None) -> float:
        try:
            result = float(self._function(values, dice))
        except (ArithmeticError, ValueError):
            result = math.nan
        if not math.isfinite(result):
            given = ", ".join(f"{name} = {values[name]:g}" for name in sorted(self.names))
            raise PlantError(f'"{self.source}" has no finite value' + (f" for {given}." if given else "."))
        return result

    def _rebuild(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Constant(value=int() | float() as number):
                return ast.Constant(float(number))
            case ast.Name(id="pi"):
                return ast.Constant(math.pi)
            case ast.Name(id=name):
                self.names.add(name)
                return ast.Subscript(ast.Name("values", ast.Load()), ast.Constant(name), ast.Load())
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return self._call("pow", [left, right])
            case ast.BinOp(
                left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Mod() as op, right=right
            ):
                return ast.BinOp(self._rebuild(left), op, self._rebuild(right))
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() | ast.Not() as sign, operand=operand):
                return ast.UnaryOp(sign, self._rebuild(operand))
            case ast.BoolOp(op=connective, values=operands):
                return ast.BoolOp(connective, [self._rebuild(operand) for operand in operands])
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq | ast.NotEq) for op in ops
            ):
                return ast.Compare(self._rebuild(left), ops, [self._rebuild(other) for other in others])
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return ast.IfExp(self._rebuild(test), self._rebuild(body), self._rebuild(orelse))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments)
        raise ValueError(
            f'"{ast.unparse(node)}" is not allowed in a formula. Use numbers, names and functions.'
        )

    def _call(self, name: str, arguments: list[ast.expr]) -> ast.expr:
        if name not in _CALLABLE:
            raise ValueError(f"{name} is no function. {suggestion(name, _CALLABLE)}")
        counts = _CALLABLE[name][1]
        if len(arguments) not in counts:
            wanted = ", ".join(map(str, counts[:3])) + (" or more" if len(counts) > 1 else "")
            raise ValueError(f"{name} takes {wanted} arguments, not {len(arguments)}.")
        rebuilt = [self._rebuild(argument) for argument in arguments]
        if name in _RANDOM_FUNCTIONS:
            self.is_random = True
            rebuilt.insert(0, ast.Name("dice", ast.Load()))
        return ast.Call(ast.Name(name, ast.Load()), rebuilt, [])
