"""Users' mean functions, kept as formulas so that they can be differentiated and saved as text."""

import ast
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from .inputs import InputSpace

# Formulas, or a function of the inputs that returns the terms.
type Terms = str | Sequence[str] | Callable[..., Tensor | Sequence[Tensor]] | None

_FUNCTIONS = ("abs", "arctan", "cos", "exp", "log", "log10", "sin", "sqrt", "tanh")
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "true_div": "/", "pow": "**"}


@dataclass(frozen=True)
class Trend:
    """A constant plus the ``terms``, which are formulas in the inputs' ``names``."""

    names: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()

    def __call__(self, columns: Sequence[Tensor], library: ModuleType = np) -> list[Tensor]:
        """Evaluate each term at the inputs' ``columns``, with NumPy or ``pytensor.tensor``."""
        # Positions serve for names that cannot be written in a formula.
        namespace = {f"_{index}": columns[index] for index in range(len(self.names))}
        namespace |= {name: columns[index] for index, name in enumerate(self.names)}
        with np.errstate(all="ignore"):
            return [self._evaluate(term, namespace, library) for term in self.terms]

    def matrix(self, inputs: np.ndarray) -> np.ndarray:
        """Return the design matrix (n, len(terms)) of the terms at the inputs (n, d)."""
        values = np.empty((len(inputs), len(self.terms)))
        for index, (term, column) in enumerate(zip(self.terms, self(list(inputs.T)), strict=True)):
            values[:, index] = column
            if not np.isfinite(column).all():
                row = inputs[np.argmin(np.isfinite(values[:, index]))]
                raise ValueError(
                    f"The mean's term {term!r} is not finite at "
                    f"{dict(zip(self.names, row.tolist(), strict=True))}. "
                    "Use terms that are defined wherever the emulator is used."
                )
        return values

    def _evaluate(self, term: str, namespace: dict[str, Tensor], library: ModuleType) -> Tensor:
        def value(node: ast.expr) -> Tensor:
            match node:
                case ast.Constant(value=int() | float() as number):
                    return np.float64(number)
                case ast.Name(id=name) if name in namespace:
                    return namespace[name]
                case ast.Name(id="pi"):
                    return np.float64(np.pi)
                case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](value(left), value(right))
                case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                    return _OPERATORS[type(sign)](value(operand))
                case ast.Call(ast.Name(name), args=[only], keywords=[]) if name in _FUNCTIONS:
                    return getattr(library, name)(value(only))
            raise ValueError(
                f"The mean's term {term!r} contains {ast.unparse(node)!r}. Use the inputs "
                f"{list(self.names)}, numbers, + - * / ** and {', '.join(_FUNCTIONS)}. Time needs "
                "no term, since every coefficient has its own value at each time."
            )

        try:
            return value(ast.parse(term.strip(), mode="eval").body)
        except SyntaxError:
            message = f"The mean's term {term!r} is not a formula. Write it like 'b * sqrt(a)'."
            raise ValueError(message) from None


def as_trend(mean: Terms, space: InputSpace) -> Trend:
    """Build the trend. A categorical input's name stands for a constant for each of its labels."""
    if callable(mean):
        mean = _trace(mean, space)
    given = [mean] if isinstance(mean, str) else list(mean or ())
    if not all(isinstance(term, str) for term in given):
        raise ValueError(f"mean must be formulas such as ['a', 'b * sqrt(a)'], not {mean!r}.")
    terms = []
    for term in given:
        indicators = [f"_{index}" for index, (name, _) in enumerate(space.columns) if name == term]
        terms += indicators if term in space.categories else [term]
    return Trend(tuple(space.column_names()), tuple(terms))


def _trace(function: Callable[..., object], space: InputSpace) -> list[str]:
    """Trace a function on symbolic numeric inputs, and return its terms as formulas."""
    labels = {
        name: name if name.isidentifier() else f"_{index}"
        for index, (name, label) in enumerate(space.columns)
        if label is None
    }
    try:
        terms = function(**{name: pt.dscalar(label) for name, label in labels.items()})
    except TypeError as error:
        raise ValueError(
            f"The mean function failed on symbolic inputs ({error}). It must take {list(labels)} "
            "by name, and use arithmetic and the functions of pytensor.tensor."
        ) from error
    terms = terms if isinstance(terms, list | tuple) else [terms]
    return [_formula(pt.as_tensor_variable(term)) for term in terms]


def _formula(variable: TensorVariable) -> str:
    if variable.owner is None:
        return variable.name or f"({float(variable.data)!r})"
    operation = str(getattr(variable.owner.op, "scalar_op", variable.owner.op)).lower()
    parts = [_formula(argument) for argument in variable.owner.inputs]
    if operation in _INFIX:
        return "(" + f" {_INFIX[operation]} ".join(parts) + ")"
    if operation in ("neg", "sqr"):
        return f"(-{parts[0]})" if operation == "neg" else f"({parts[0]} ** 2)"
    return f"{operation}({', '.join(parts)})"
