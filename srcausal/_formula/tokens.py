"""Splits formula text into operators and operands, and builds errors that give a position in it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import FormulaError

STRING_PATTERN = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_LEXEME = re.compile(rf"{STRING_PATTERN}|`[^`]*`|[\w.]+|%in%|\*\*|\S")
_SYMBOLS = {*"~|,+-*^:/()[]", "**", "%in%"}


class Token(NamedTuple):
    """An operator, a bracket, or an operand. A call with its arguments is one operand."""

    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def is_operand(self) -> bool:
        return self.text not in _SYMBOLS


@dataclass(frozen=True)
class SourceText:
    """Formula text. ``role`` is its name in error messages, such as "formula 2"."""

    text: str
    role: str = "the formula"
    # returns a hint for an error at a position
    find_hint: Callable[[str, int], str | None] | None = None

    def make_error(self, problem: str, token: Token | None = None) -> FormulaError:
        """Return an error that states ``problem``, with a caret under ``token`` or at the end."""
        position = len(self.text) if token is None else token.start
        problem = (self.find_hint and self.find_hint(self.text, position)) or problem
        start = max(position - 60, 0)
        line = re.sub(r"[\x00-\x1f]", " ", self.text[start : position + 60])
        ellipsis = "..." if start else ""
        caret = " " * (len(ellipsis) + position - start) + "^"
        return FormulaError(f"In {self.role}: {problem}\n    {ellipsis}{line}\n    {caret}")

    def tokenize(self, start: int = 0, stop: int | None = None) -> list[Token]:
        """Return the tokens from ``start`` to ``stop``. Brackets and quotes must be balanced."""
        tokens: list[Token] = []
        open_brackets: list[Token] = []
        for match in _LEXEME.finditer(self.text, start, stop or len(self.text)):
            token = Token(match[0], match.start())
            previous_operand = tokens[-1] if tokens and tokens[-1].is_operand else None
            if token.text in "'\"`":
                raise self.make_error("this quote is never closed.", token)
            if token.text in ")]}" and not open_brackets:
                raise self.make_error(
                    f"{token.text!r} closes a bracket that was never opened.", token
                )
            is_inside_operand = (
                previous_operand
                and open_brackets
                and open_brackets[-1].start >= previous_operand.start
            )
            if previous_operand and (
                is_inside_operand
                or (previous_operand.end == token.start and token.text[0] in "([.")
            ):
                # A call, a subscript or a method belongs to the operand that it follows.
                tokens[-1] = Token(
                    self.text[previous_operand.start : token.end], previous_operand.start
                )
            elif token.is_operand and not re.match(r"""[\w.`'"{]""", token.text):
                raise self.make_error(
                    f"{token.text!r} is not a formula operator. Put arithmetic and comparisons "
                    "inside I(), as in I(dose > 0), and unusual column names inside back-quotes.",
                    token,
                )
            else:
                tokens.append(token)
            if token.text in "([{":
                open_brackets.append(token)
            elif token.text in ")]}":
                open_brackets.pop()
        if open_brackets:
            raise self.make_error("this bracket is never closed.", open_brackets[-1])
        return tokens


def split_tokens(tokens: list[Token], *symbols: str) -> tuple[list[list[Token]], list[Token]]:
    """Split ``tokens`` at the ``symbols`` that are outside all brackets.

    Returns the segments, and the separators between them.
    """
    segments: list[list[Token]] = [[]]
    separators = []
    depth = 0
    for token in tokens:
        depth += (token.text in "([") - (token.text in ")]")
        if depth == 0 and token.text in symbols:
            segments.append([])
            separators.append(token)
        else:
            segments[-1].append(token)
    return segments, separators
