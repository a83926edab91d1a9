"""The display labels of sets, terms, the outcome and the treatment, in every report."""

import itertools
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from .._fit.collection import EffectBlock
from .._fit.fit import Fit
from .._formula.factors import Factor, collect_variables
from .._formula.follow_up import FollowUpCall, format_horizon, is_number
from .._text import format_list, normalize_term_name, quote_name
from ..errors import SRCausalError

_MAX_INLINE_BASE_LENGTH = 12  # characters; longer common terms are abbreviated to "base"
#: A second key under which ``labels=`` may rename or drop a heading.
_HEADING_ALIASES = frozendict(
    {
        "Candidate set": "Trusted",
        "N": "People",
        "N (events)": "People (events)",
        "Overall": "Everyone",
        "Specification-robust interval": "Robust interval",
    }
)
_BIN_PATTERN = re.compile(r"([\[(])(-?(?:inf|[\d.e+-]+)), (-?(?:inf|[\d.e+-]+))([\])])")
_TIME_UNIT_PATTERN = re.compile(r"\b(year|month|week|day|hour|minute|second)s?\b", re.IGNORECASE)


class Labels:
    """The display labels of one fit, with the user's ``labels`` applied.

    A method returns None for a name that ``labels`` drops by mapping it to None.
    """

    def __init__(self, fit: Fit, labels: Any = None) -> None:
        labels = {} if labels is None else labels
        if not (
            isinstance(labels, Mapping) and all(isinstance(v, str | None) for v in labels.values())
        ):
            raise SRCausalError(
                "labels must be a dict from names to text or None, such as {'inc': 'Income'}."
            )
        self._fit = fit
        self._design = fit.design
        self._user_labels = {str(key): text for key, text in labels.items()}
        self._normalized_labels = {
            normalize_term_name(key): text for key, text in self._user_labels.items()
        }

    def __contains__(self, name: str) -> bool:
        return normalize_term_name(name) in self._normalized_labels

    def get(self, name: str, default: str | None = None) -> str | None:
        """Return the user's label for ``name``, or else ``default``, which defaults to ``name``.

        Keys match regardless of spaces and back-quotes.
        """
        if name in self._user_labels:
            return self._user_labels[name]
        fallback = _format_bin(name) if default is None else default
        return self._normalized_labels.get(normalize_term_name(name), fallback)

    def get_heading(self, heading: str) -> str | None:
        """Return the label of a table's ``heading``, which is keyed by itself or by its alias."""
        key = heading if heading in self else _HEADING_ALIASES.get(heading, heading)
        return self.get(heading) if key == heading else self.get(key, heading)

    def get_required(self, name: str) -> str:
        """Return the label of a ``name`` that cannot be dropped, such as a set in a sentence."""
        return self.get(name) or name

    def get_variable_label(self, name: str) -> str:
        """Return the label of the variable ``name``, or ``name`` if another has the same label."""
        is_ambiguous = any(
            self.get(variable) == self.get(name) for variable in self._variables if variable != name
        )
        return name if is_ambiguous else self.get_required(name)

    def label_expression(self, code: str) -> str:
        """Substitute the variables' labels into ``code``, such as ``age > 40`` or ``log(y)``."""
        if code in self:
            return self.get_variable_label(code)
        names = sorted((name for name in self._variables if name in self), key=len, reverse=True)
        pattern = "|".join(map(re.escape, names)) or "(?!)"
        code = re.sub(r"^I\((.*)\)$", r"\1", code)
        code = re.sub(f"= ({_BIN_PATTERN.pattern})$", lambda match: _format_bin(match[1]), code)
        return re.sub(
            rf"(?<![\w.'\"])(?<!= )`?({pattern})`?(?![\w('\"])",
            lambda m: self.get_variable_label(m[1]),
            code,
        )

    def get_term_label(self, term: str) -> str | None:
        """Return the label of ``term``, or else the labels of its factors joined by "×"."""
        if term in self or term not in self._design.factors:
            return self.get(term)
        factor_labels = [self._get_factor_label(factor) for factor in self._design.factors[term]]
        if factor_labels == [factor.label for factor in self._design.factors[term]]:
            return term
        return None if None in factor_labels else " × ".join(dict.fromkeys(map(str, factor_labels)))

    def is_labelled(self, term: str) -> bool:
        return term in self or self.get_term_label(term) != term

    def group_terms(self, terms: Iterable[str]) -> dict[str, list[str]]:
        """Map each label to the ``terms`` that have it, in order of first appearance."""
        terms_by_label: dict[str, list[str]] = {}
        for term in dict.fromkeys(terms):
            if (label := self.get_term_label(term)) is not None:
                terms_by_label.setdefault(label, []).append(term)
        return terms_by_label

    def format_inclusion(self, set_terms: list[str], group: list[str]) -> str:
        """Return "Yes", "Some" or "No": how many variables of ``group`` are in ``set_terms``.

        ``group`` holds the terms that have one label.
        """
        factors = self._design.factors
        included_terms = [term for term in group if term in set_terms]
        if not included_terms:
            return "No"
        included_variables = collect_variables(factors[term] for term in included_terms)
        all_variables = collect_variables(factors[term] for term in group)
        return "Yes" if included_variables.keys() == all_variables.keys() else "Some"

    @property
    def is_nested(self) -> bool:
        sets = self._design.sets.values()
        return all(set(before) < set(after) for before, after in itertools.pairwise(sets))

    @cached_property
    def base_terms(self) -> list[str]:
        """The terms that appear in every candidate set."""
        first_set, *other_sets = self._design.sets.values()
        common = set(first_set).intersection(*other_sets)
        return [term for term in first_set if term in common]

    @property
    def base_note(self) -> str | None:
        """The sentence that defines "base", if `label_sets_with_terms` uses that abbreviation."""
        text = " + ".join(self.group_terms(self.base_terms))
        if self.is_nested or len(text) <= _MAX_INLINE_BASE_LENGTH:
            return None
        return f"Every set has the base terms {text}."

    def format_set_terms(self, separator: str, empty: str, abbreviate_base: bool) -> dict[str, str]:
        """Map each set's name to its terms joined by ``separator``, or to ``empty`` if it has none.

        A nested candidate set lists only what it adds to the previous one. Otherwise, with
        ``abbreviate_base``, a long list of common terms is abbreviated to "base".
        """
        design = self._design
        terms_by_label = self.group_terms(design.factors)
        has_base = abbreviate_base and self.base_note is not None

        def list_labels(terms: list[str], omitted_terms: list[str]) -> list[str]:
            omitted_labels = self.group_terms(omitted_terms)
            term_labels = []
            for label in self.group_terms(term for term in terms if term not in omitted_terms):
                if label in omitted_labels:
                    term_labels.append(f"more of {label}")
                elif self.format_inclusion(terms, terms_by_label[label]) == "Some":
                    term_labels.append(f"some of {label}")
                else:
                    term_labels.append(label)
            return term_labels

        texts = {
            name: separator.join(list_labels(terms, [])) for name, terms in design.shown.items()
        }
        previous = None
        for name, terms in design.sets.items():
            if previous is not None:
                texts[name] = f"+ {separator.join(list_labels(terms, previous)) or 'other terms'}"
            elif has_base:
                texts[name] = separator.join(["base", *list_labels(terms, self.base_terms)])
            else:
                texts[name] = separator.join(list_labels(terms, []))
            previous = terms if (previous is not None or self.is_nested) else None
        return {name: text or empty for name, text in texts.items()}

    def label_sets_with_terms(self) -> dict[str, str]:
        """Map each candidate or shown set's name to a label such as "S2 (expanded): + inc"."""
        set_labels = {}
        for name, terms in self.format_set_terms(" + ", "no covariates", True).items():
            suffix = " (expanded)" if self._design.get_added_columns(name) else ""
            set_labels[name] = f"{self.get_required(name)}{suffix}: {terms}"
        return set_labels

    @property
    def candidate_alternatives(self) -> str:
        """The candidate sets as alternatives, such as "Model 1, 2 or 3"."""
        names = list(map(self.get_required, self._design.sets))
        if len(names) > 6:
            return f"any of the {len(names):,} sets"
        prefix = names[0].rpartition(" ")[0] + " "
        if all(re.fullmatch(rf"{re.escape(prefix)}\d+\w?", name) for name in names):
            numbers = (name.removeprefix(prefix) for name in names)
            return prefix + format_list(numbers, conjunction=" or ")
        quoted_names = (name if name.startswith("(") else quote_name(name) for name in names)
        return format_list(quoted_names, conjunction=" or ")

    def is_named(self, name: str) -> bool:
        """Return whether the user chose the name of the set ``name``, or gave it a label."""
        return name in self or name not in self._design.spec.generated_names

    @property
    def treatment(self) -> str:
        curve = self._fit.sample.treatment.curve
        if curve is not None and self._design.treatment not in self:
            return self.label_expression(curve.name)
        return self.label_expression(self._design.treatment)

    @property
    def outcome(self) -> str:
        """The outcome within a sentence. With follow-up time, it includes the measure."""
        measure = self._fit.sample.measure
        if measure is None or self._design.outcome in self:
            return self.short_outcome
        measure_phrase = "mean" if measure.name == "restricted mean" else f"{measure.name} of"
        return f"the {measure_phrase} {self.short_outcome}"

    @property
    def arms(self) -> tuple[str, ...]:
        """The labels of the control arm and the treated arm."""
        levels = self._fit.levels
        if levels is not None:
            return tuple(map(self._get_arm_label, levels))
        if self._design.treatment in self:
            return f"no {self.treatment}", self.treatment
        return "control", "treated"

    def _get_arm_label(self, level: str) -> str:
        if _BIN_PATTERN.fullmatch(level) and level not in self:
            return f"{self.treatment} {self.get_required(level)}"
        has_letters = re.search(r"[^\W\d]", level)
        return self.get_required(level) if has_letters else f"{self.treatment} = {level}"

    def get_level_label(self, level: str) -> str | None:
        """Return the label of a treatment ``level``, for its row or column."""
        is_indicator = self._fit.levels is None and level in ("0", "1")
        return self.get(level, self.arms[int(level)] if is_indicator else None)

    def get_group_label(self, fit: Fit) -> str | None:
        """Return the label of the subgroup of ``fit``, or that of the full sample."""
        if not fit.group:
            return self.get_heading("Overall")
        variable, sign, level = fit.group.partition(" = ")
        return self.get(
            fit.group, self.label_expression(variable) + sign + self.get_required(level)
        )

    @property
    def short_outcome(self) -> str:
        return self.get_outcome_label(self._design.spec.outcome)

    def get_outcome_label(self, outcome: Factor) -> str:
        """Return the row label of ``outcome``, with any event and horizon of follow-up."""
        if not isinstance(outcome, FollowUpCall) or outcome.label in self:
            return self.label_expression(outcome.label)
        event, unit = self._get_event_label(outcome), self._get_time_unit(outcome)
        if outcome.function == "rate":
            if self._fit.scale.is_ratio:  # a rate ratio does not depend on the unit of time
                return event
            time = unit or f"unit of {self.label_expression(outcome.arguments['time'].label)}"
            return f"{event} per {time}"
        horizon = format_horizon(outcome.at)
        if is_number(outcome.at):
            horizon = f"{horizon} {unit}{'s' * (horizon != '1')}" if unit else f"time {horizon}"
        is_risk = outcome.function == "risk"
        return f"{event} by {horizon}" if is_risk else f"time without {event} up to {horizon}"

    def _get_event_label(self, outcome: FollowUpCall) -> str:
        return self.label_expression(outcome.arguments.get("event", outcome.components[0]).label)

    def _get_time_unit(self, outcome: FollowUpCall) -> str | None:
        """Return a unit such as "year", from the time variable's name or label."""
        time = outcome.arguments["time"].label
        match = (
            _TIME_UNIT_PATTERN.search(self.get_required(time))
            if time in self
            else _TIME_UNIT_PATTERN.fullmatch(time)
        )
        return match[1].lower() if match else None

    @property
    def event(self) -> str:
        """The event of an outcome with follow-up time."""
        return self._get_event_label(self._follow_up)

    @property
    def time(self) -> str:
        """The axis label of the follow-up time."""
        call = self._follow_up
        if not is_number(call.at):
            return "Days"
        text = self.label_expression(call.arguments["time"].label)
        is_unit = _TIME_UNIT_PATTERN.fullmatch(text)
        return f"{self._get_time_unit(call)}s".capitalize() if is_unit else text

    @property
    def person_time(self) -> str:
        """The unit of a rate's denominator, such as "person-years"."""
        unit = self._get_time_unit(self._follow_up)
        return f"person-{unit}s" if unit else "person-time"

    @property
    def mean_over_time(self) -> str:
        """The axis label of a standardised risk or restricted mean."""
        measure_phrase = "risk of" if self._fit.sample.is_risk else "mean time without"
        estimand = self._fit.sample.estimand
        population_suffix = "" if estimand.arm is None else f" among {estimand.population_label}"
        return f"Standardised {measure_phrase} {self.event}{population_suffix}"

    @property
    def _follow_up(self) -> FollowUpCall:
        outcome = self._design.spec.outcome
        assert isinstance(outcome, FollowUpCall)
        return outcome

    @property
    def effect_on_outcome(self) -> str:
        """The effect measure and the outcome, such as "Difference in risk of death"."""
        mean_noun = self._fit.quantity.mean_noun
        contrast = self._fit.scale.contrast_name
        is_risk_or_rate = mean_noun in ("risk", "rate")
        if contrast == "difference":
            return f"Difference in {f'{mean_noun} of ' * is_risk_or_rate}{self.short_outcome}"
        if contrast == "odds ratio" or is_risk_or_rate:
            name = contrast if contrast == "odds ratio" else f"{mean_noun} ratio"
            return f"{name.capitalize()} of {self.short_outcome}"
        return f"Ratio of mean {self.short_outcome}"

    @property
    def comparison(self) -> str:
        """The suffix ", per unit of bmi" or ", drug vs none". It is empty for a 0/1 treatment."""
        if not self._fit.sample.treatment.compared_levels:
            return f", per unit of {self.treatment}"
        return "" if self._fit.levels is None else ", {1} vs {0}".format(*self.arms)

    @property
    def effect(self) -> str:
        """The effect measure, outcome, contrast and target population, for an axis or a title."""
        return self.effect_on_outcome + self.format_contrast_and_target()

    def format_contrast_and_target(
        self, block: EffectBlock | None = None, has_level_rows: bool = False
    ) -> str:
        """Return the suffix that names the contrast and the target population.

        The effects of ``block`` share only their reference level. With ``has_level_rows``, that
        level has a row and is not named again.
        """
        comparison = self.comparison
        if block is not None and block.levels and comparison and has_level_rows:
            comparison = f", by {self.treatment}"
        elif block is not None and block.names_levels:
            comparison = f", vs {self.treatment} = {block.control}"
        population_suffix = self.label_expression(self._fit.quantity.population_suffix)
        return comparison + "," * bool(comparison and population_suffix) + population_suffix

    def get_block_label(self, block: EffectBlock) -> str:
        """Return the label of the user's name for ``block``, or else that of its outcome."""
        if block.outcome is None:
            return self.get_required(block.key)
        return self.get_outcome_label(block.outcome)

    @property
    def heading(self) -> str:
        """A short name of the effect measure, for the heading of a column."""
        if not self._fit.method.standardises:
            return self.effect
        quantity = self._fit.quantity
        name = quantity.short_noun
        if name in ("effect", "restricted mean difference"):
            default = "mean outcome" if name == "effect" else "restricted mean"
            name = f"difference in {self._get_plain_label(self._design.spec.outcome) or default}"
        return name[0].upper() + name[1:] + quantity.population_suffix

    def _get_plain_label(self, factor: Factor) -> str | None:
        """Return the label of ``factor``, or None if it is an expression without one."""
        return self.get_required(factor.label) if factor.label in self or factor.is_column else None

    def _get_factor_label(self, factor: Factor) -> str | None:
        """Return the label of ``factor``, or those of its variables if all of them have one."""
        if factor.label in self or not all(name in self for name in factor.variables):
            return self.get(factor.label)
        labels = dict.fromkeys(map(self.get, factor.variables))
        return None if None in labels else " and ".join(map(str, labels))

    @cached_property
    def _variables(self) -> list[str]:
        return list(collect_variables([self._design.spec.factors]))


def _format_bin(text: str) -> str:
    """Format a bin such as ``[18.5, 25.0)`` as "18.5 to <25". Return other ``text`` unchanged."""
    if not (match := _BIN_PATTERN.fullmatch(text)):
        return text
    opening, low, high, closing = (token.removesuffix(".0") for token in match.groups())
    if low == "-inf":
        return ("<" if closing == ")" else "≤") + high
    if high == "inf":
        return (">" if opening == "(" else "≥") + low
    return f"{'>' * (opening == '(')}{low} to {'<' * (closing == ')')}{high}"
