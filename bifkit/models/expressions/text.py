"""Formulas as text for people, in the notation that `parse` reads."""

from bifkit.models.expressions.graph import Expr, fold

# Text cannot share subexpressions, so it may be exponentially longer than its graph.
_LONGEST = 10_000
_RELATION, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_INFIX = {  # sign, strength, and the strengths that the left and the right operand need
    "lt": (" < ", _RELATION, _SUM, _SUM),
    "le": (" <= ", _RELATION, _SUM, _SUM),
    "eq": (" == ", _RELATION, _SUM, _SUM),
    "add": (" + ", _SUM, _SUM, _PRODUCT),
    "sub": (" - ", _SUM, _SUM, _PRODUCT),
    "mul": ("*", _PRODUCT, _PRODUCT, _POWER),
    "div": ("/", _PRODUCT, _PRODUCT, _POWER),
    "pow": ("**", _POWER, _ATOM, _POWER),
}
_NOT_FINITE = {"nan": "(0/0)", "inf": "(1/0)", "-inf": "(-1/0)"}


def _operand(written: tuple[str, int], needed: int) -> str:
    text, strength = written
    return text if strength >= needed else f"({text})"


def _write(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    if node.op == "symbol":
        return node.name, _ATOM
    if node.op == "number":
        text = repr(node.value).removesuffix(".0")
        return _NOT_FINITE.get(text, text), _SIGN if node.value < 0 else _ATOM
    if node.op == "neg":
        text, strength = "-" + _operand(args[0], _POWER), _SIGN
    elif node.op in _INFIX:
        sign, strength, left, right = _INFIX[node.op]
        text = _operand(args[0], left) + sign + _operand(args[1], right)
    else:
        text, strength = f"{node.op}({', '.join(arg for arg, _ in args)})", _ATOM
    return (text, strength) if len(text) <= _LONGEST else ("...", _ATOM)


def to_text(root: Expr) -> str:
    """The formula as text. A part longer than 10,000 characters is shown as "..."."""
    return fold([root], _write)[0][0]
