"""Parses the formulas of one call into an outcome, a treatment and named adjustment sets."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from .._options import Options
from ..errors import FormulaError
from .factors import (
    Factor,
    Terms,
    collect_variables,
    list_factors,
    list_source_columns,
    merge_terms,
)
from .hints import find_syntax_hint
from .scope import Scope
from .terms import MAX_SETS, TermParser
from .tokens import SourceText, Token, split_tokens

_EXPECTED_SYNTAX = "expected 'outcome ~ treatment | covariates'"


@dataclass(frozen=True)
class Specification:
    """The outcome, the treatment and the adjustment sets of the formulas.

    ``sets`` are the candidate sets: the result holds if any one of them is valid. The ``shown``
    sets come from ``show=``, and are fitted and printed for comparison only.
    """

    outcome: Factor
    treatment: Factor
    sets: dict[str, Terms]
    shown: dict[str, Terms]
    generated_names: frozenset[str]  # the set names that were generated or numbered

    @cached_property
    def candidate_terms(self) -> Terms:
        """The terms of all candidate sets."""
        return merge_terms(self.sets.values())

    @cached_property
    def terms(self) -> Terms:
        """The terms of all sets, candidate or shown."""
        return merge_terms([self.candidate_terms, *self.shown.values()])

    @cached_property
    def factors(self) -> list[Factor]:
        """The outcome, the treatment and the factors of all sets."""
        return [self.outcome, self.treatment, *list_factors(self.terms)]


def parse_specifications(
    scope: Scope, reserved: Collection[str], options: Options
) -> list[Specification]:
    """Parse ``options.formulas`` and ``options.show`` into a `Specification` for each outcome.

    ``reserved`` names the columns with another role, such as the weights, which ``.`` excludes.
    """
    show = options.show
    named_formulas = _flatten_formulas(
        options.formulas, "A formula must be a string such as 'y ~ a | x1'"
    )
    if not named_formulas:
        raise FormulaError(f"No formula was given; {_EXPECTED_SYNTAX}.")
    roles: list[Factor] = []
    sets: dict[str, Terms] = {}
    for number, (name, text) in enumerate(named_formulas, 1):
        formula_label = f"formula {number if name is None else repr(name)}"
        source = SourceText(
            text,
            formula_label if len(named_formulas) > 1 else "the formula",
            partial(find_syntax_hint, scope),
        )
        role_tokens, set_tokens = _split_formula(source, scope, options)
        roles = _parse_roles(TermParser(source, scope), role_tokens, roles)
        if len(roles) > 2 and not options.has_several_effects:
            restriction = (
                "and arithmetic goes inside I()" if role_tokens[2:] else "at a single horizon"
            )
            raise replace(source, find_hint=None).make_error(
                f"sr_ate takes a single outcome, {restriction}. For an effect on each of these "
                f"outcomes, use {options.format_effects_call()}",
                role_tokens[1 if role_tokens[2:] else 0],
            )
        excluded_columns = {
            *reserved,
            *list_source_columns(collect_variables(role.components for role in roles)),
        }
        parser = TermParser(
            source, scope, [column for column in scope.columns if column not in excluded_columns]
        )
        new_sets = _parse_adjustment_sets(parser, set_tokens, roles, MAX_SETS - len(sets), options)
        default_names = [f"S{len(sets) + index + 1}" for index in range(len(new_sets))]
        _add_sets(
            sets,
            default_names if name is None else _generate_set_names(name, len(new_sets)),
            new_sets,
        )

    shown = {} if show is None else _parse_shown_sets(show, parser, roles, sets, options)
    shown_pairs = [] if show is None else _flatten_formulas([show], "")
    generated_names = frozenset(
        {*sets, *shown} - {name for name, _ in [*named_formulas, *shown_pairs]}
    )
    return [
        Specification(outcome, roles[-1], sets, shown, generated_names) for outcome in roles[:-1]
    ]


def rewrite_formulas(formulas: Sequence[Any], rewrite_text: Callable[[str], str]) -> list[Any]:
    """Return ``formulas`` with ``rewrite_text`` applied to each string, keeping lists and dicts,
    for a hint.
    """

    def rewrite_argument(argument: Any) -> Any:
        if isinstance(argument, Mapping):
            return {name: rewrite_text(text) for name, text in argument.items()}
        return (
            rewrite_text(argument)
            if isinstance(argument, str)
            else list(map(rewrite_text, argument))
        )

    return list(map(rewrite_argument, formulas))


def replace_treatment(formulas: Sequence[Any], treatment: str) -> list[Any]:
    """Return ``formulas`` with ``treatment`` as the treatment of each."""

    def rewrite_text(text: str) -> str:
        separators = split_tokens(SourceText(text).tokenize(), "~", "|")[1]
        return (
            f"{text[: separators[0].end]} {treatment} {text[separators[1].start :]}"
            if separators[1:]
            else text
        )

    return rewrite_formulas(formulas, rewrite_text)


def _suggest_subgroup_call(options: Options, treatment: str, variable: str) -> str:
    """Return a hint with the ``by=`` call that replaces an interaction of ``treatment`` and
    ``variable``.
    """
    treatment_pattern, variable_pattern = map(re.escape, (treatment, variable))
    product = (
        rf"(?<![\w.])(?:{treatment_pattern}\s*[*:]\s*{variable_pattern}"
        rf"|{variable_pattern}\s*[*:]\s*{treatment_pattern})(?![\w.(])"
    )

    def rewrite_text(text: str) -> str:
        starts = [bar.start for bar in split_tokens(SourceText(text).tokenize(), "|")[1]]
        if not starts:
            return text
        main_effect = (
            rf"[^(]*?(?<![^\s+]){variable_pattern}\s*(\+|$)"  # the variable, before any set builder
        )
        set_texts = []
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            set_text = re.sub(product, lambda _: variable, text[start + 1 : stop].strip())
            has_main_effect = re.match(main_effect, set_text)
            set_texts.append(set_text if has_main_effect else f"{variable} + {set_text}")
        return f"{text[: starts[0]]}| {' | '.join(set_texts)}"

    formulas = rewrite_formulas(replace_treatment(options.formulas, treatment), rewrite_text)
    call = options.format_effects_call(formulas, by=variable)
    return f"For the effect in each group of {variable}, use {call}"


def _parse_shown_sets(
    show: Any, parser: TermParser, roles: list[Factor], sets: dict[str, Terms], options: Options
) -> dict[str, Terms]:
    """Parse ``show`` into sets, whose names must differ from those of the candidate ``sets``."""
    all_sets = dict(sets)
    parsed_entries = []
    for name, text in _flatten_formulas([show], "show must be a string such as 'x1'"):
        source = replace(parser.source, text=text, role="show")
        set_tokens, bars = split_tokens(source.tokenize(), "|", "~")
        if not all(set_tokens) or any(bar.text == "~" for bar in bars):
            raise source.make_error("expected covariates alone, or '1' to adjust for nothing.")
        max_sets = MAX_SETS - len(sets)
        set_parser = replace(parser, source=source)
        parsed_entries.append(
            (name, _parse_adjustment_sets(set_parser, set_tokens, roles, max_sets, options))
        )
    default_names = iter(
        _generate_set_names(
            "shown", sum(len(new_sets) for name, new_sets in parsed_entries if name is None)
        )
    )
    for name, new_sets in parsed_entries:
        _add_sets(
            all_sets,
            default_names if name is None else _generate_set_names(name, len(new_sets)),
            new_sets,
        )
    if len(all_sets) > MAX_SETS:
        raise FormulaError(
            f"With show= there are {len(all_sets):,} sets; the limit is {MAX_SETS:,}."
        )
    return {name: terms for name, terms in all_sets.items() if name not in sets}


def parse_option_terms(option: str, text: Any, scope: Scope, dot_columns: Collection[str]) -> Terms:
    """Parse ``text``, the value of an ``option`` such as ``protect``. ``.`` expands to
    ``dot_columns``.
    """
    if not isinstance(text, str):
        raise FormulaError(
            f"{option} must be a string such as 'age + educ', not {type(text).__name__}."
        )
    source = SourceText(text, option, partial(find_syntax_hint, scope))
    tokens = source.tokenize()
    if not tokens:
        raise source.make_error("expected terms such as 'age + educ'.")
    derived = sorted(name for name in dot_columns if name not in scope.columns)
    columns = [name for name in scope.columns if name in dot_columns]
    return TermParser(source, scope, [*columns, *derived]).parse_terms(tokens)


def _flatten_formulas(formulas: Sequence[Any], type_message: str) -> list[tuple[str | None, str]]:
    """Flatten strings, lists and dicts of ``formulas`` into pairs of a name (or None) and a string.

    ``type_message`` starts the error for any other type.
    """
    pairs: list[tuple[str | None, Any]] = []
    for argument in formulas:
        if isinstance(argument, Mapping):
            pairs.extend((str(name), text) for name, text in argument.items())
        else:
            texts = argument if isinstance(argument, list | tuple) else [argument]
            pairs.extend((None, text) for text in texts)
    if len(pairs) > MAX_SETS:
        raise FormulaError(f"There are {len(pairs):,} formulas; the limit is {MAX_SETS:,} sets.")
    for _, text in pairs:
        if not isinstance(text, str):
            raise FormulaError(f"{type_message}, not {type(text).__name__}.")
    return pairs


def _generate_set_names(name: str, count: int) -> list[str]:
    """Return ``name`` if ``count`` is 1, and otherwise ``name.1``, ``name.2`` and so on."""
    return [name] if count == 1 else [f"{name}.{index + 1}" for index in range(count)]


def _add_sets(sets: dict[str, Terms], names: Iterable[str], new_sets: list[Terms]) -> None:
    """Add ``new_sets`` to ``sets`` under ``names``, which must not be in use."""
    for terms, name in zip(new_sets, names, strict=False):
        if name in sets:
            raise FormulaError(f"Two sets are named {name!r}. Give each a unique name.")
        sets[name] = terms


def _parse_roles(
    parser: TermParser, role_tokens: list[Token], previous_roles: list[Factor]
) -> list[Factor]:
    """Return the outcomes followed by the treatment. They must match ``previous_roles`` unless that
    is empty.
    """
    outcomes = list(
        dict.fromkeys(
            outcome for token in role_tokens[:-1] for outcome in parser.parse_outcomes(token)
        )
    )
    treatment = parser.parse_factor(role_tokens[-1])
    comparisons = [
        ("outcome", outcomes, previous_roles[:-1], 0),
        ("treatment", [treatment], previous_roles[-1:], -1),
    ]
    for role, factors, expected_factors, token_index in comparisons:
        if previous_roles and set(factors) != set(expected_factors):
            label = " + ".join(factor.label for factor in factors)
            expected_label = " + ".join(factor.label for factor in expected_factors)
            raise parser.source.make_error(
                f"the {role} is {label}, but the first formula has {expected_label}. All formulas "
                "of one call must have the same outcome and treatment.",
                role_tokens[token_index],
            )
    if any(set(outcome.variables) == set(treatment.variables) for outcome in outcomes):
        raise parser.source.make_error(
            "the outcome and the treatment must be different columns.", role_tokens[-1]
        )
    return previous_roles or [*outcomes, treatment]


def _parse_adjustment_sets(
    parser: TermParser,
    set_tokens: list[list[Token]],
    roles: list[Factor],
    max_sets: int,
    options: Options,
) -> list[Terms]:
    """Return the adjustment sets of one formula, and reject any that contains the outcome or the
    treatment.

    A set may contain some of the outcome's variables, such as the baseline of a change score, but
    not all. Under the additive method it may contain all variables of a treatment that has several,
    as in ``I(group * post) | group + post``.
    """
    parsed_sets: list[Terms] = []
    forbidden = [
        ("outcome", factor) for outcome in roles[:-1] for factor in outcome.forbidden_components
    ]
    forbidden.append(("treatment", roles[-1]))
    for tokens in set_tokens:
        sets = parser.parse_sets(tokens, max_sets - len(parsed_sets))
        for role, factor in forbidden:
            may_be_product = role == "treatment" and not options.method.standardises
            is_product = may_be_product and len(factor.variables) > 1
            sets_to_check = (
                sets if not is_product and _has_all_variables(merge_terms(sets), factor) else []
            )
            if any(_has_all_variables(terms, factor) for terms in sets_to_check):
                problem = (
                    f"an adjustment set uses the {role}, {factor.label}. Remove it; the "
                    "treatment and its interactions are added automatically."
                )
                interacted_factors = [
                    term - {factor}
                    for term in merge_terms(sets)
                    if len(term) == 2 and factor in term
                ]
                if role == "treatment" and interacted_factors and parser.source.role != "show":
                    (variable,) = interacted_factors[0]
                    labels = _format_factor(factor), _format_factor(variable)
                    problem += f" {_suggest_subgroup_call(options, *labels)}"
                raise parser.source.make_error(problem, tokens[0])
        parsed_sets += sets
    return parsed_sets


def _format_factor(factor: Factor) -> str:
    return factor.code if factor.is_column else factor.label


def _has_all_variables(terms: Terms, factor: Factor) -> bool:
    """Return whether ``terms`` use every variable of ``factor`` in the same row. A lag does not
    count.
    """
    used = collect_variables(terms)
    return {*used, *list_source_columns(used, include_lags=False)}.issuperset(factor.variables)


def _split_outcomes(source: SourceText, tokens: list[Token], scope: Scope) -> list[list[Token]]:
    """Split a left-hand side, in which outcomes are joined by ``+`` or listed in ``c()``."""
    if (
        len(tokens) == 1
        and re.fullmatch(r"c\(.*\)", tokens[0].text, re.S)
        and "c" not in scope.functions
    ):
        return split_tokens(source.tokenize(tokens[0].start + 2, tokens[0].end - 1), ",")[0]
    return split_tokens(tokens, "+")[0]


def _split_formula(
    source: SourceText, scope: Scope, options: Options
) -> tuple[list[Token], list[list[Token]]]:
    """Return the tokens of the outcomes and the treatment, and the tokens after each ``|``."""
    sides, tildes = split_tokens(source.tokenize(), "~")
    if len(sides) != 2:
        raise source.make_error(f"{_EXPECTED_SYNTAX}, with one '~'.", tildes[1] if tildes else None)
    (treatment, *set_tokens), bars = split_tokens(sides[1], "|")
    outcomes = _split_outcomes(source, sides[0], scope)
    if len(treatment) == 3 and treatment[1].text in ("*", ":") and set_tokens:
        hint = _suggest_subgroup_call(options, treatment[0].text, treatment[2].text)
        raise source.make_error(
            f"{_EXPECTED_SYNTAX}, with a single treatment. Arithmetic goes inside I(). {hint}",
            treatment[1],
        )
    for role, role_tokens in (
        *(("outcome", outcome) for outcome in outcomes),
        ("treatment", treatment),
    ):
        if not role_tokens or not role_tokens[0].is_operand:
            raise source.make_error(f"{_EXPECTED_SYNTAX}, but the {role} is missing.", tildes[0])
        if len(role_tokens) > 1:
            hint = "Covariates go after '|'. " if role == "treatment" else ""
            raise source.make_error(
                f"{_EXPECTED_SYNTAX}, with a single {role}. {hint}Arithmetic goes inside I(), "
                "and a name with spaces inside back-quotes.",
                role_tokens[1],
            )
    if not set_tokens or not all(set_tokens):
        trailing_bars = [bar for bar, tokens in zip(bars, set_tokens, strict=True) if not tokens]
        raise source.make_error(
            f"{_EXPECTED_SYNTAX}, with covariates after '|'. Write '| 1' to adjust for nothing.",
            trailing_bars[0] if trailing_bars else None,
        )
    return [role_tokens[0] for role_tokens in (*outcomes, treatment)], set_tokens
