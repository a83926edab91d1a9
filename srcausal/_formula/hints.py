"""Hints that translate R and Stata syntax into the syntax of this package.

Hints are searched only after a formula has failed to parse, so they never change the meaning of a
valid formula. To add one, add a row to `HINTS`, and a case to the test that runs each hint.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from .factors import MAX_COLUMNS, to_formula_code
from .scope import Scope
from .tokens import STRING_PATTERN


class SyntaxHint(NamedTuple):
    """A pattern, the code that replaces it, and an explanation for the user.

    In ``pattern``, ``COLUMN`` matches a column name, ``ARGUMENT`` one argument of a call, and
    ``OPERAND`` a name, a call or a parenthesised expression. Each is a capture group, and a space
    matches any whitespace. In ``code`` and ``explanation``, ``{0}`` is the first group,
    ``{outcome}`` the formula's outcome, and ``{unit}`` and ``{time}`` the columns from
    `guess_panel_columns`.
    """

    pattern: str
    code: str | None = None  # None if no term is equivalent
    explanation: str = ""


_PANEL_HINT = "The code below assumes that {unit} names the unit and {time} numbers the periods."
_CUMULATIVE_HINT = (
    "If {unit} names the unit and {time} numbers the periods, create the column first, with data = "
    "data.sort_values('{time}'); data['{1}_new'] = data.groupby('{unit}')['{1}'].cum{0}(), and "
    "write {1}_new in its place."
)
_BINOMIAL_HINT = (
    "Put the successes and the failures in separate rows, with data = pandas.concat(["
    "data.assign(success=1, n_trials=data['{0}']), data.assign(success=0, n_trials=%s)]). Then "
    "make success the outcome, and pass counts='n_trials'."
)
_UNIT_SLOPES_HINT = (
    "Unit-specific slopes are not absorbed: each takes a design column, and the limit is "
    f"{MAX_COLUMNS:,}. Pass method='additive'."
)
_RATE_HINT = (
    "For events per unit of person-time, remove this term and make the outcome rate({outcome}, "
)
_RATE_RATIO_HINT = "{0}). For a rate ratio, pass method='poisson' and scale='ratio'."
_FACTOR = r"(?:as\.factor|factor|as\.ordered|ordered|as_factor|as\.character)"
_LAG = r"(?:[lL]|lag|shift)"
_LAG_BEFORE_UNIT = r"(lag\(ARGUMENT,(?:[^()]* unit =)? )"  # a call of lag, up to its unit
_LEAD = r"(?:[fF]|lead)"
_LAG_ORDER = r", (?:[kn] = |lag = )?(\d+)"

# Each hint is applied to the result of the previous one. A hint without code ends the search.
HINTS = [
    SyntaxHint(r"\w+::", ""),
    SyntaxHint(r"\w+\$COLUMN", "{0}"),
    # Outcomes, and options that R and Stata write among the terms.
    SyntaxHint(
        r"Surv\( (?:time = )?ARGUMENT, (?:event = )?ARGUMENT\)",
        explanation="For the risk of the event by some time, write risk({0}, {1}, at), with that "
        "time in place of at. The event must be 0/1 or true/false.",
    ),
    SyntaxHint(
        r"Surv\(", explanation="Use risk(time, event, at), for follow-up that starts at time 0."
    ),
    SyntaxHint(r"offset\( log\(ARGUMENT\) \)", explanation=_RATE_HINT + _RATE_RATIO_HINT),
    SyntaxHint(r"exposure\(ARGUMENT\)", explanation=_RATE_HINT + _RATE_RATIO_HINT),
    SyntaxHint(
        r"offset\(ARGUMENT\)",
        explanation=_RATE_HINT + "time). In a linear model, make the outcome I({outcome} - ({0})).",
    ),
    SyntaxHint(
        r"cbind\( COLUMN , COLUMN - \1 \)", explanation=_BINOMIAL_HINT % "data['{1}'] - data['{0}']"
    ),
    SyntaxHint(
        r"cbind\( COLUMN , COLUMN \)",
        explanation=_BINOMIAL_HINT % "data['{1}']"
        + " For two outcomes, join them by + in sr_effects.",
    ),
    SyntaxHint(
        r"cbind\(",
        explanation="For successes and failures, put each in a separate row, and pass their "
        "numbers as counts=. For several outcomes, join them by + in sr_effects.",
    ),
    SyntaxHint(
        r"strata\( COLUMN \)", "fe({0})", "If these are a survey's strata, pass strata='{0}'."
    ),
    SyntaxHint(r"absorb\( COLUMN \)", "fe({0})", "Pass method='additive'."),
    SyntaxHint(
        r"(?:cluster|frailty)\( COLUMN \)", explanation="Remove this term, and pass cluster='{0}'."
    ),
    SyntaxHint(
        r"(?:weights\(|\[ [pa]w(?:eight)? =) COLUMN [\])]",
        explanation="Remove this term, and pass weights='{0}'.",
    ),
    SyntaxHint(r"^[\w.]+\s+if\s", explanation="Select the rows of the data before the call."),
    SyntaxHint(
        r"\[ fw(?:eight)? = COLUMN \]", explanation="Remove this term, and pass counts='{0}'."
    ),
    SyntaxHint(
        r"\( 1 \| COLUMN \)",
        "fe({0})",
        "There are no random effects. Pass cluster='{0}' to allow for correlation within groups, "
        "and remove the term unless you want only within-group comparisons.",
    ),
    SyntaxHint(
        r"\([\w.+ ]+\|\|? [\w.:/]+ \)(?=$)",
        explanation="There are no random effects. Use cluster=.",
    ),
    SyntaxHint(r"fe\( COLUMN\[ COLUMN \] \)", "fe({0}) + C({0}):{1}", _UNIT_SLOPES_HINT),
    SyntaxHint(r"^COLUMN\[ COLUMN \]$", "fe({0}) + C({0}):{1}", _UNIT_SLOPES_HINT),
    SyntaxHint(
        r"COLUMN\[+ COLUMN (?:,|\]+(?![\].]))",
        explanation="Unit-specific slopes are written C({0}):{1}. " + _UNIT_SLOPES_HINT,
    ),
    # Stata's prefixes and interactions.
    SyntaxHint(r"c\.COLUMN ## c\.\1\b", "({0} + I({0}**2))"),
    SyntaxHint(r"c\.COLUMN # c\.\1\b", "I({0}**2)"),
    SyntaxHint(r"COLUMN(?= #)", "C({0})"),
    SyntaxHint(r"(?<=#) COLUMN", "C({0})"),
    SyntaxHint(r"(?:i|i?b(?:n|\d+|\(\w+\)))\.COLUMN", "C({0})"),
    SyntaxHint(r"i?(\d+)\.COLUMN", "I({1} == {0})"),
    SyntaxHint(r"c\.COLUMN", "{0}"),
    SyntaxHint(r" ## ", "*"),
    SyntaxHint(r" # ", ":"),
    # Lags, leads, differences and running totals.
    SyntaxHint(_LAG_BEFORE_UNIT + r"COLUMN [\^:] COLUMN(?= [,)])", "{0}[{2}, {3}]"),
    SyntaxHint(
        _LAG_BEFORE_UNIT + r"COLUMN [\^:] COLUMN [\^:] COLUMN(?= [,)])", "{0}[{2}, {3}, {4}]"
    ),
    SyntaxHint(_LAG + r"\(ARGUMENT\)", "lag({0}, {unit}, {time})", _PANEL_HINT),
    SyntaxHint(_LAG + rf"\(ARGUMENT{_LAG_ORDER} \)", "lag({0}, {unit}, {time}, {1})", _PANEL_HINT),
    SyntaxHint(_LEAD + r"\(ARGUMENT\)", "lag({0}, {unit}, {time}, -1)", _PANEL_HINT),
    SyntaxHint(
        _LEAD + rf"\(ARGUMENT{_LAG_ORDER} \)", "lag({0}, {unit}, {time}, -{1})", _PANEL_HINT
    ),
    SyntaxHint(r"(?:d|diff)\(ARGUMENT\)", "I({0} - lag({0}, {unit}, {time}))", _PANEL_HINT),
    SyntaxHint(
        rf"(?:d|diff)\(ARGUMENT{_LAG_ORDER} \)",
        "I({0} - lag({0}, {unit}, {time}, {1}))",
        _PANEL_HINT,
    ),
    SyntaxHint(r"cum(sum|prod|max|min)\( COLUMN \)", explanation=_CUMULATIVE_HINT),
    SyntaxHint(r"[lL]\.COLUMN", "lag({0}, {unit}, {time})", _PANEL_HINT),
    SyntaxHint(r"[lL](\d+)\.COLUMN", "lag({1}, {unit}, {time}, {0})", _PANEL_HINT),
    SyntaxHint(r"[fF]\.COLUMN", "lag({0}, {unit}, {time}, -1)", _PANEL_HINT),
    SyntaxHint(r"[fF](\d+)\.COLUMN", "lag({1}, {unit}, {time}, -{0})", _PANEL_HINT),
    SyntaxHint(r"[dDsS]1?\.COLUMN", "I({0} - lag({0}, {unit}, {time}))", _PANEL_HINT),
    SyntaxHint(
        rf"(?:[lL]|shift|{_LEAD}|d|diff)\(|lag\(ARGUMENT,ARGUMENT\)|(?:[LFDS]\d*)+\.COLUMN",
        explanation="Make each lag or difference a separate term, with lag(x, {unit}, {time}, k).",
    ),
    # Categories.
    SyntaxHint(
        rf"relevel\( {_FACTOR}\(ARGUMENT\) , (?:ref = )?ARGUMENT\)", "C({0}, Treatment({1}))"
    ),
    SyntaxHint(r"relevel\(ARGUMENT, (?:ref = )?ARGUMENT\)", "C({0}, Treatment({1}))"),
    SyntaxHint(_FACTOR + r"\(ARGUMENT, (?:labels|ordered) = ARGUMENT\)", "C({0})"),
    SyntaxHint(_FACTOR + r"\(", "C("),
    SyntaxHint(r"i\( COLUMN (?:, ref = ARGUMENT)?\)", "C({0})"),
    SyntaxHint(r"i\( COLUMN , COLUMN \)", "C({0}):{1}"),
    SyntaxHint(r"(?:interaction|paste0?)\( COLUMN , COLUMN \)", "C({0}):C({1})"),
    SyntaxHint(
        r"cut\(ARGUMENT, (?:breaks = )?(c\([^()]*\)) \)",
        "C(np.digitize({0}, {1}, right=True))",
        "Values beyond the outer breaks get levels of their own.",
    ),
    # Splines.
    SyntaxHint(r"ns\(ARGUMENT, (?:df = )?(\d+) \)", "cr({0}, df={1}, constraints='center')"),
    SyntaxHint(r"ns\(", "cr("),
    SyntaxHint(r"Boundary\.knots = c\(ARGUMENT,ARGUMENT\)", "lower_bound={0}, upper_bound={1}"),
    SyntaxHint(r"rcs\(ARGUMENT, (\d+) \)", "cr({0}, df={1})", "The knots will differ a little."),
    SyntaxHint(
        r"(?:s|lo|pspline|rcs)\(ARGUMENT\)", "cr({0}, df=5)", "Splines here are not penalised."
    ),
    # Functions, operators and constants.
    SyntaxHint(r", na\.rm = T(?:RUE)?", ""),
    SyntaxHint(r"(?:ifelse|if_else|cond)\(", "np.where("),
    SyntaxHint(
        r"(log1p|expm1|sinh?|cosh?|tanh?|floor|ceil|trunc|sign|mean|median|quantile)\(", "np.{0}("
    ),
    SyntaxHint(r"a(sinh?|cosh?|tanh?)\(", "np.arc{0}("),
    SyntaxHint(r"p(min|max)\(ARGUMENT, ARGUMENT\)", "np.{0}imum({1}, {2})"),
    SyntaxHint(r"ceiling\(", "np.ceil("),
    SyntaxHint(r"ln\(", "log("),
    SyntaxHint(r"(?:qlogis|logit)\( COLUMN \)", "log({0} / (1 - {0}))"),
    SyntaxHint(r"sd\(ARGUMENT\)", "{0}.std()"),
    SyntaxHint(r"(var|rank)\(ARGUMENT\)", "{1}.{0}()"),
    SyntaxHint(r"ave\(ARGUMENT, COLUMN \)", "I({0}.groupby({1}).transform('mean'))"),
    SyntaxHint(r"as\.(?:numeric|double)\(ARGUMENT\)", "I({0}.astype(float))"),
    SyntaxHint(r"as\.integer\(ARGUMENT\)", "I({0}.astype(int))"),
    SyntaxHint(r"as\.logical\(ARGUMENT\)", "I({0}.ne(0))"),
    SyntaxHint(r"(?:is\.na|missing)\( COLUMN \)", "{0}.isna()"),
    SyntaxHint(r"OPERAND %in% c\(([^()]*)\)", "{0}.isin([{1}])"),
    SyntaxHint(r"OPERAND %% OPERAND", "np.mod({0}, {1})"),
    SyntaxHint(r"OPERAND %/% OPERAND", "np.floor_divide({0}, {1})"),
    SyntaxHint(r"! OPERAND(?= (?:[)&|,]|$))", "I(~{0})"),
    SyntaxHint(r"c\(([^():]*)\)", "[{0}]"),
    SyntaxHint(r"TRUE\b|(?<==) T\b", "True"),
    SyntaxHint(r"FALSE\b|(?<==) F\b", "False"),
    SyntaxHint(r"Inf\b", "np.inf"),
    # R's remaining functions, which have no equivalent even if passed in ``context``.
    SyntaxHint(
        r"(?:as\.\w+|is\.\w+|c|i|s|t[eit]|lo|rcs|pspline|cut|relevel|reorder|interaction|paste0?"
        r"|pmin|pmax|ave|strata|cluster|frailty|weights|offset|absorb|sunab|ridge|Error"
        r"|cum(?:sum|prod|max|min))\(",
        explanation="It has no equivalent in a formula. For a covariate, compute it as a column of "
        "the data first. Strata, clusters and weights are options of sr_ate.",
    ),
]

_BRACKET = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"  # nested up to three deep
_ARGUMENT = rf"""(?:{STRING_PATTERN}|{_BRACKET}|[^(),'"])+"""
_OPERAND = rf"(?:[\w.]|`[^`]*`|{_BRACKET})+"
_QUOTED = rf"{STRING_PATTERN}|`[^`]*`"
_MAX_TERM_LENGTH = 500  # characters; the patterns are slow on much longer terms


def find_syntax_hint(scope: Scope, text: str, position: int) -> str | None:
    """Return a translation of the term at ``position`` in ``text`` if it is R or Stata syntax, or
    None.
    """
    term_text = code = _get_term_at(text, position)
    if len(term_text) > _MAX_TERM_LENGTH:
        return None
    names = {"outcome": text.partition("~")[0].strip() if "~" in text else "y"}
    unit, time = guess_panel_columns(scope)
    names |= {"unit": unit or "unit", "time": time or "time"}
    explanations: dict[str, None] = {}
    for hint in HINTS:
        for match in reversed(list(_find_matches(hint.pattern, code, scope))):
            fill_template = partial(_fill_template, groups=match.groups("")[:-1], names=names)
            if hint.code is None:
                return f"{term_text} is R or Stata. {fill_template(hint.explanation)}"
            code = code[: match.start()] + fill_template(hint.code) + code[match.end() :]
            explanations[fill_template(hint.explanation)] = None
    if code == term_text:
        return None
    return " ".join(filter(None, [f"{term_text} is R or Stata.", *explanations, f"Write {code}."]))


def _get_term_at(text: str, position: int) -> str:
    """Return the substring of ``text`` around ``position``, delimited by a top-level + - ~ or |."""
    start = depth = 0
    for match in re.finditer(rf"{_QUOTED}|[-+~|()\[\]{{}}]", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0 and match[0] in "+-~|":
            if match.start() >= position:
                return text[start : match.start()].strip()
            start = match.end()
    return text[start:].strip()


def _find_matches(pattern: str, code: str, scope: Scope) -> Iterator[re.Match[str]]:
    """Yield the matches of ``pattern`` in ``code``, except quoted text and names that ``scope``
    defines.
    """
    columns = [
        re.escape(spelling)
        for column in scope.columns
        if column in code
        for spelling in (column, f"`{column}`")
    ]
    macros = {
        " ": r"\s*",
        "COLUMN": rf"({'|'.join(columns) or '(?!)'})(?![\w.(])",
        "ARGUMENT": f"({_ARGUMENT})",
        "OPERAND": f"({_OPERAND})",
    }
    pattern = re.sub("|".join(macros), lambda macro: macros[macro[0]], pattern)
    for match in re.finditer(rf"(?:(?<![\w.])|(?![\w.]))(?:{pattern})|({_QUOTED})", code):
        function_name = match[0].partition("(")[0]
        is_user_function = function_name in scope.functions and function_name != "fe"
        if (
            match.groups()[-1] is None
            and not is_user_function
            and not _is_column_name(match[0], scope)
        ):
            yield match


def _is_column_name(text: str, scope: Scope) -> bool:
    """Return whether ``text``, which resembles a prefix or a constant such as ``i.age``, is a
    column.
    """
    return ("." in text or text.strip() in ("T", "F", "Inf")) and text.strip() in scope.columns


def _fill_template(template: str, groups: tuple[str, ...], names: dict[str, str]) -> str:
    """Format ``template`` with ``groups`` and ``names``, parenthesising a compound operand such as
    ``x + 1``.
    """
    arguments = [group.strip() for group in groups]
    for index, argument in enumerate(arguments):
        if re.search(rf"\{{{index}\}}(\.\w| - lag)", template) and not re.fullmatch(
            _OPERAND, argument
        ):
            arguments[index] = f"({argument})"
    return template.format(*arguments, **names)


# Column names that suggest an identifier or a period. They only fill in the example of a
# syntax hint.
_ID_NAME_PATTERN = re.compile(
    r"(?i:(.*[_. ])?(id|fips?|code)|id[_. ].*|[cfhipsu]id|(person|hh|household|firm|state|county"
    r"|country|school|district|unit|subject|patient)(id|fips?|code|nr|no)|state|county|country|firm)"
    r"|.*[a-z](Id|ID)"
)
_PERIOD_NAME_PATTERN = re.compile(
    r"year|yr|quarter|month|period|wave|time|date|week|visit", re.IGNORECASE
)


def guess_panel_columns(scope: Scope) -> tuple[str | None, str | None]:
    """Return the likely unit and period columns of a panel, each None unless exactly one name
    matches.
    """

    def guess_column(default_name: str, pattern: re.Pattern[str]) -> str | None:
        names = scope.columns
        matches = [default_name] if default_name in names else [*filter(pattern.fullmatch, names)]
        return to_formula_code(matches[0]) if len(matches) == 1 else None

    return guess_column("id", _ID_NAME_PATTERN), guess_column("year", _PERIOD_NAME_PATTERN)
