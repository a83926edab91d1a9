"""Escapes user-supplied text for LaTeX, Markdown and spreadsheets."""

import re
import unicodedata

_MATH_COMMANDS = frozendict(
    zip(
        "αβγδκλμσΔ≤≥",
        ["alpha", "beta", "gamma", "delta", "kappa", "lambda", "mu", "sigma", "Delta", "le", "ge"],
        strict=True,
    )
)
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"$\\{name}$" for character, name in _MATH_COMMANDS.items()}
    | dict.fromkeys(map(chr, range(32)), " ")
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "−": "$-$",
        "…": r"\ldots{}",
    }
)
# pdfLaTeX needs no package for these symbols, or for a Latin letter with one of these accents.
_NATIVE_SYMBOLS = "ßæÆøØœŒłŁ–—‘’“”£€§°±×µ²³·"
_ACCENTED_LETTER = re.compile("[A-Za-z][\u0300-\u0304\u0308\u030a\u030c\u0327]")
# In a caption, a dollar sign before a digit starts a price, and does not end mathematics.
_MATH_PATTERN = r"\$(?:\\.|[^$\\])+\$(?!\d)|\\\(.*?\\\)"
_REFERENCE_PATTERN = r"\\(?:\w*ref|\w*cite\w*|label|url|ensuremath)\*?(?:\[[^]]*\])*\{[^}]*\}"


def escape_latex(text: str) -> str:
    """Escape ``text`` for LaTeX.

    A character that requires XeLaTeX or LuaLaTeX is printed as its code point under pdfLaTeX.
    """

    def escape_non_ascii(match: re.Match[str]) -> str:
        character = match[0]
        decomposed = unicodedata.normalize("NFD", character)
        if character in _NATIVE_SYMBOLS or _ACCENTED_LETTER.fullmatch(decomposed):
            return character
        return rf"\ifdefined\Umathchar {character}\else (U+{ord(character):04X})\fi{{}}"

    text = unicodedata.normalize("NFC", text).translate(_LATEX_ESCAPES)
    text = re.sub(r"[^ -~]", escape_non_ascii, text)
    # "--" is a dash ligature, and a leading [ or * would be an argument of the preceding line
    # break.
    return re.sub(r"-(?=-)|^[\[*]", r"{\g<0>}", text)


def escape_markdown(text: str) -> str:
    """Escape the characters of ``text`` that could start markup or end a table cell."""
    markup_pattern = r"[\\`*|$~]|<(?=\S)|&(?=[\w#])|(?<![^\W_])_|_(?![^\W_])|\](?=\()"
    return re.sub(markup_pattern, r"\\\g<0>", " ".join(text.split()))


def escape_spreadsheet(text: str) -> str:
    """Parenthesise ``text`` if a spreadsheet would otherwise evaluate it as a formula."""
    is_number = re.fullmatch(r"-[\d.]+(e[+-]\d+)?", text)
    return f"({text})" if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text


def escape_caption(text: str) -> str:
    """Escape any bare ``% & # _ $`` in ``text``, and preserve its commands and mathematics."""

    def escape_match(match: re.Match[str]) -> str:
        return "\\" + match[0] if match[1] else match[0]

    text = re.sub(r"\\.|([%&#])", escape_match, text)
    return re.sub(rf"{_MATH_PATTERN}|{_REFERENCE_PATTERN}|\\.|([_$])", escape_match, text)
