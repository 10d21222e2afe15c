"""Formulas as text for people, in the notation that `parse` reads."""

from bifkit.models.expressions.graph import Expr

_RELATION, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_INFIX = {  # sign, strength, and the strengths that the left and the right operand need
    "lt": (" < ", _RELATION, _SUM, _SUM),
    "le": (" <= ", _RELATION, _SUM, _SUM),
    "eq": (" == ", _RELATION, _SUM, _SUM),
    "add": (" + ", _SUM, _SUM, _PRODUCT),
    "sub": (" - ", _SUM, _SUM, _PRODUCT),
    "mul": ("*", _PRODUCT, _PRODUCT, _POWER),
    "div": ("/", _PRODUCT, _PRODUCT, _POWER),
    "pow": ("**", _POWER, _ATOM, _ATOM),
}
_NOT_FINITE = {"nan": "(0/0)", "inf": "(1/0)", "-inf": "(-1/0)"}


def _pieces(node: Expr) -> tuple[int, list[str | tuple[Expr, int]]]:
    """A node's strength, and its text, in which an operand comes with the strength that it needs."""
    if node.op == "symbol":
        return _ATOM, [node.name]
    if node.op == "number":
        text = repr(node.value).removesuffix(".0")
        return _SIGN if node.value < 0 else _ATOM, [_NOT_FINITE.get(text, text)]
    if node.op == "neg":
        return _SIGN, ["-", (node.args[0], _POWER)]
    if node.op in _INFIX:
        sign, strength, left, right = _INFIX[node.op]
        return strength, [(node.args[0], left), sign, (node.args[1], right)]
    listed: list[str | tuple[Expr, int]] = []
    for arg in node.args:
        listed += [", ", (arg, _RELATION)]
    return _ATOM, [f"{node.op}(", *listed[1:], ")"]


def to_text(root: Expr, longest: int = 10_000) -> str:
    """The formula as text. Text shares nothing and can be exponentially long, so it is cut off with "..."."""
    written: list[str] = []
    length = 0
    stack: list[str | tuple[Expr, int]] = [(root, _RELATION)]
    while stack and length <= longest:
        if isinstance(piece := stack.pop(), str):
            written.append(piece)
            length += len(piece)
        else:
            strength, pieces = _pieces(piece[0])
            stack += reversed(pieces if strength >= piece[1] else ["(", *pieces, ")"])
    return "".join(written) if length <= longest else "".join(written)[:longest] + "..."
