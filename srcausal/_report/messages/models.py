"""The messages about fitting and correcting the outcome models."""

from collections.abc import Mapping, Sequence

from ..._models.events import MIN_EVENTS_PER_TERM
from ..._text import format_count, format_list, quote_name
from ...errors import DataWarning, SmallSampleWarning, SpecificationWarning
from .message import Message, Section


def _format_few_events(scope: str, count: int, noun: str, term_count: int, set_name: str) -> str:
    events = f"only {format_count(count, noun)}" if count else f"no {noun}s"
    if term_count:
        return (
            f"The {scope} has {events} for the {format_count(term_count, 'term')} of {set_name}. "
            f"With fewer than {MIN_EVENTS_PER_TERM} per term, the estimate and its interval are "
            "unreliable. Use fewer terms or more data."
        )
    return (
        f"The {scope} has {events}. With fewer than {MIN_EVENTS_PER_TERM}, the estimate and its "
        "interval are unreliable, and the p-value may be far too small. Use more data."
    )


def _format_failed_draws(description: str, is_large: bool) -> str:
    consequence = " and may be too small" if is_large else ""
    return f"{description} The standard errors use the remaining draws{consequence}."


def _format_common_slopes(counts: Mapping[str, int], terms: Sequence[str], has_added: bool) -> str:
    sets = (f"{format_count(count, 'column')} of {quote_name(n)}" for n, count in counts.items())
    examples = format_list([*(["added terms"] if has_added else []), *terms], 3)
    return (
        f"The arms share a slope for {format_list(sets, 3)} ({examples}), where an arm cannot "
        "estimate its own."
    )


_IPW = (
    "Inverse probability weights correct for {causes:and}, which the arm or the covariates predict."
)

MESSAGES = frozendict(
    few_events=Message(_format_few_events, SmallSampleWarning, label="few {noun}s"),
    arbitrary_predictions=Message(
        "{problem}, and predictions for other rows are arbitrary. {hint}",
        SmallSampleWarning,
        label="separation",
    ),
    clipped_outcomes=Message(
        "{problem}. Their pseudo-observations average outside the model's range, so those outcomes "
        "were set to its boundary. {hint}",
        SmallSampleWarning,
        label="separation",
    ),
    separated_means=Message(
        "{problem}. The fitted means converge, but the standard errors treat those outcomes as "
        "having zero variance."
    ),
    separated_rows=Message("{problem}. The estimate converges, and those rows do not affect it."),
    singleton_rows=Message(
        "In {sets:and}, the fixed effects have {count:count singleton row}. Singletons affect "
        "neither the estimate nor its standard error, but are included in the number of "
        "observations."
    ),
    hc1_fallback=Message(
        "The standard errors are HC1 in {sets:and}, as {cov_type} requires leverages, which are "
        "too costly to compute with more than one fixed effect."
    ),
    shifted_propensities=Message(
        "In {sets:and}, an arm's mean propensity differed from its share of the rows by over 25%, "
        "so the log odds were shifted to match. Use a calibrated propensity_learner, such as one "
        "without class weights.",
        SpecificationWarning,
    ),
    bootstrap_many_columns=Message(
        "{set_name} has so many columns per row that the bootstrap overstates the standard error. "
        "If they identify units or pairs, pass that column as cluster=.",
        SmallSampleWarning,
    ),
    failed_draws=Message(_format_failed_draws, SmallSampleWarning),
    ipw_applied=Message(
        _IPW + " Without them {set_name:set} gives {unweighted:#.3g}, not {weighted:#.3g}. "
        "missing='drop' never weights.",
        section=Section.CORRECTION,
    ),
    censoring_excludes=Message(
        "The model of censoring excludes {variable}, which would violate positivity. That assumes "
        "that it does not predict the event, which a score test at 1% did not reject.",
        section=Section.CORRECTION,
    ),
    ipw_inherited=Message(_IPW + " missing='drop' never weights.", section=Section.CORRECTION),
    common_slopes=Message(_format_common_slopes, section=Section.CORRECTION),
    requested_common_slopes=Message(
        "All columns, of which a set has up to {max_count}, have a common slope, so the model "
        "assumes no effect modification on the scale of its link.",
        section=Section.ASSUMPTION,
    ),
    nonlinear_treatment=Message(
        "The effect of {treatment} is far from linear: in every set, its hinge terms matter more "
        "than its slope. One slope then hides the shape, which may be a U or an inverted U. See "
        "linearity(), and {hint}",
        SpecificationWarning,
    ),
    shown_set_failed=Message("The shown set {set_name:set} has no estimate. {reason}", DataWarning),
    effect_failed=Message("There is no estimate. {reason}", DataWarning),
)
