"""Text to syntax tree, with R's grammar and precedence and both languages' spellings."""

import re
from dataclasses import dataclass

from didmatch._errors import DidmatchError
from didmatch._formula.nodes import Call, Chain, Name, Node, Prefix, Subscript, Value

MAX_LENGTH = 100_000
MAX_DEPTH = 30

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?![\w.]))
      | (?P<name>[\w.\u0300-\u036f]+)
      | `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|%%|%/%|//|\*\*|[<>=!]=|[-+*/^:~|&!<>=,%()\[\]{}])""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "%": "%%", "//": "%/%"}
_CONSTANTS: dict[str, float | bool | None] = {
    **dict.fromkeys(["TRUE", "True"], True),
    **dict.fromkeys(["FALSE", "False"], False),
    **dict.fromkeys(["NULL", "None"], None),
    "Inf": float("inf"),
}
_PRECEDENCE = {
    operator: level
    for level, operators in enumerate(
        ["~", "|", "&", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "^"]
    )
    for operator in operators.split()
}
_PREFIXES = {"~": 1, "!": _PRECEDENCE["=="], "-": _PRECEDENCE["^"], "+": _PRECEDENCE["^"]}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class _Token(Node):
    kind: str
    text: str

    @property
    def symbol(self) -> str:
        return _SPELLINGS.get(self.text, self.text) if self.kind == "symbol" else ""


def parse(source: str) -> Node:
    """The syntax tree of a formula, or of part of one."""
    if len(source) > MAX_LENGTH:
        raise DidmatchError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    parser = _Parser(_tokens(source))
    tree = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


def _tokens(source: str) -> list[_Token]:
    tokens, at = [], 0
    while at < len(source):
        found = _TOKEN.match(source, at)
        if found is None or found.lastgroup is None:
            place = Node(source, at, at + 1)
            if source[at] in "`'\"":
                raise place.error(f"This {source[at]} is never closed, or encloses nothing.")
            raise place.error(
                f"{source[at]!r} has no meaning in a formula. "
                "If it is part of a column's name, put the name in `backticks`."
            )
        if found.lastgroup != "space":
            tokens.append(_Token(source, at, found.end(), found.lastgroup, found[found.lastgroup]))
        at = found.end()
    return [*tokens, _Token(source, at, at, "end", "")]


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens, self.at, self.depth = tokens, 0, 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def unexpected(self) -> DidmatchError:
        token = self.next
        if token.kind == "end":
            return token.error("The formula ends where a term should follow.")
        if token.kind == "symbol":
            return token.error(f"{token.text!r} cannot stand here.")
        return token.error(
            f"An operator such as + is missing before {token.text!r}. "
            "If a column's name has spaces, put it in `backticks`."
        )

    def expression(self, least: int = 0) -> Node:
        self.depth += 1
        if self.depth > 2 * MAX_DEPTH:
            raise self.next.error(f"The formula is nested too deep; {MAX_DEPTH} levels is plenty.")
        left = self.operand()
        while (level := _PRECEDENCE.get(self.next.symbol, -1)) >= least:
            operands, operators = [left], []
            while _PRECEDENCE.get(self.next.symbol) == level:
                operators.append(self.take().symbol)
                operands.append(self.expression(level + 1))
            span = left.source, left.start, operands[-1].end
            left = Chain(*span, tuple(operands), tuple(operators))
        self.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.next
        if token.symbol in _PREFIXES:
            self.take()
            inner = self.expression(_PREFIXES[token.symbol])
            return Prefix(token.source, token.start, inner.end, token.symbol, inner)
        node = self.bracketed() if token.symbol in _CLOSERS else self.atom()
        if self.next.symbol != "[":
            return node
        index = self.items(node.start, "c")
        items = index.children
        double = len(items) == 1 and items[0].label.startswith("[")
        items = items[0].children if double else items
        return Subscript(node.source, node.start, index.end, node, items, double)

    def bracketed(self) -> Node:
        bracket = self.next.symbol
        call = self.items(self.next.start, "I" if bracket == "{" else "c")
        if bracket == "(" and len(call.arguments) == 1 and not call.keywords:
            return Prefix(call.source, call.start, call.end, "(", call.arguments[0])
        return call

    def atom(self) -> Node:
        if self.next.kind in ("end", "symbol"):
            raise self.unexpected()
        token = self.take()
        span = token.source, token.start, token.end
        if token.kind == "number":
            number = float(token.text.removesuffix("L"))
            return Value(*span, int(number) if number.is_integer() and number < 2**53 else number)
        if token.kind == "text":
            return Value(*span, token.text[1:-1])
        if token.kind == "name" and self.next.symbol == "(":
            return self.items(token.start, token.text)
        if token.kind == "name" and token.text in _CONSTANTS:
            return Value(*span, _CONSTANTS[token.text])
        return Name(*span, token.text)

    def items(self, start: int, function: str) -> Call:
        """Comma-separated items up to the closing bracket, as the arguments of `function`."""
        opener = self.take()
        closer = _CLOSERS[opener.symbol]
        arguments, keywords = [], []
        while self.next.symbol != closer:
            if self.next.kind == "end":
                raise opener.error(f"This {opener.text} is never closed.")
            item = self.expression()
            if self.next.symbol == "=" and isinstance(item, Value) and isinstance(item.value, str):
                item = Name(item.source, item.start, item.end, item.value)
            if self.next.symbol == "=" and isinstance(item, Name):
                self.take()
                keywords.append((item, self.expression()))
            else:
                arguments.append(item)
            if self.next.symbol == ",":
                self.take()
            elif self.next.symbol != closer and self.next.kind != "end":
                raise self.unexpected()
        end = self.take().end
        return Call(opener.source, start, end, function, tuple(arguments), tuple(keywords))
