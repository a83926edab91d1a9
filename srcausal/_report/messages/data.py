"""The messages about reading the data and building the design."""

from collections.abc import Mapping, Sequence

from ..._inference.sampling import MIN_RELIABLE_CLUSTERS
from ..._sample.measure import AGGREGATE_DATA_HINT
from ..._text import format_count, format_list, format_percent, quote_name
from ...errors import DataWarning, OverlapWarning, SmallSampleWarning
from .message import Message, Section


def _format_incomplete_cases(
    count: int, share: float, variables: str, suffix: str, hint: str | None, can_impute: bool
) -> str:
    sentences = [
        f"Excluded from every set: {format_count(count, 'row')} ({format_percent(share)}) with "
        f"missing values in {variables}{suffix}.",
        hint,
    ]
    if can_impute:
        sentences.append(
            "To keep the rows that lack only covariates, use multiple imputation, and pass the "
            "list of imputed data sets as the data."
        )
    return " ".join(filter(None, sentences))


def _format_trimming(count: int, amount: str, problems: Sequence[str], is_large: bool) -> str:
    text = (
        f"Excluded from every set as outside the common support: {amount}, because "
        f"{format_list(problems, conjunction=', and ')}."
    )
    return f"{text} The remaining rows may represent a different population." if is_large else text


def _format_follow_up(
    function: str, has_competing: bool, horizon: str, censored_shares: Mapping[str, float]
) -> str:
    if function == "rmst":
        definition = f"The restricted mean is the mean time without the event up to {horizon}."
    else:
        competing = ", before any competing event" if has_competing else ""
        definition = f"The risk is that of the event by {horizon}{competing}."
    if not any(censored_shares.values()):
        return f"{definition} No row is censored before then."
    shares = (f"{format_percent(share)} of {arm}" for arm, share in censored_shares.items())
    return (
        f"{definition} Before then, {format_list(shares)} are censored. If censoring depends on "
        f"something else, such as the year of entry, add that to by= in {function}()."
    )


def _format_few_clusters(count: int, column: str | None, set_names: Sequence[str]) -> str:
    location = repr(column) if column else f"{format_list(set_names)}, apart from singletons"
    return (
        f"There are only {count} clusters in {location}. With fewer than {MIN_RELIABLE_CLUSTERS}, "
        "the cluster-robust standard errors are imprecise, and the agreement test is only "
        "approximate."
    )


def _format_duplicate_sets(originals: Mapping[str, str]) -> str:
    pairs = (
        f"{quote_name(name)} is the same as {quote_name(original)}"
        for name, original in originals.items()
    )
    return f"Duplicate sets are counted once: {format_list(pairs)}."


MESSAGES = frozendict(
    # Excluded rows
    zero_weight=Message(
        "Excluded: {count:count row} of weight 0{suffix}.",
        section=Section.EXCLUSION,
        exclusion="of weight 0",
    ),
    zero_person_time=Message(
        "Excluded: {count:count row} with no person-time and no event{suffix}.",
        section=Section.EXCLUSION,
        exclusion="with no person-time",
    ),
    other_levels=Message(
        "Excluded: {count:count row} with {treatment} = {levels:or}{suffix}.",
        section=Section.EXCLUSION,
        exclusion="with {treatment} = {levels:or}",
    ),
    incomplete_cases=Message(
        _format_incomplete_cases, DataWarning, Section.EXCLUSION, exclusion="with missing values"
    ),
    trimmed=Message(
        _format_trimming, OverlapWarning, Section.EXCLUSION, exclusion="outside the common support"
    ),
    subgroup_trimmed=Message(
        "Excluded from the group as outside its common support: {count:count row}{suffix}.",
        section=Section.EXCLUSION,
        exclusion="outside the common support",
    ),
    unimputed_original=Message(
        "Excluded: the {count:,} rows of data set {label}, taken to be the incomplete original.",
        section=Section.EXCLUSION,
    ),
    period_without_lag=Message(
        "No row has {lag} where {time} is {periods:or}, as {time} skips the period that it needs. "
        "{hint}",
        section=Section.EXCLUSION,
    ),
    # Values
    skipped_periods=Message(
        "{lag} is missing in {share:percent} of the rows, {reason}", DataWarning
    ),
    unused_fill=Message(
        "{term} never receives a missing {variable}, because another term excluded those rows. "
        "Handle a missing {variable} in every term that uses it.",
        DataWarning,
    ),
    absent_level=Message("{problem}", DataWarning),
    suspect_levels=Message("{problem} C() keeps the levels as they are.", DataWarning),
    ambiguous_missing_label=Message(
        "The text {label!r} in {variable} counts as a level, not as a missing value."
    ),
    sas_zero=Message("In {variable}, 5.4e-79 was read as 0: it is how pandas reads SAS's zero."),
    missingness_indicators=Message(
        "Rows with missing values in {variables}{suffix} were kept, with a missingness indicator. "
        "A set then adjusts for the observed values and the missingness pattern, and is valid only "
        "if that removes the confounding. It does not if a confounder has missing values, so "
        "impute those.",
        section=Section.ASSUMPTION,
    ),
    # Follow-up
    rate_population=Message(
        "Rates are events per {unit}. The population is person-time, not individuals.",
        section=Section.POPULATION,
    ),
    rate_weights=Message(
        "Each row is weighted by its person-time, in balance() too. Standard errors come from "
        "the variation between rows, and do not assume that the counts are Poisson."
    ),
    aggregate_rows=Message(AGGREGATE_DATA_HINT, section=Section.ASSUMPTION),
    follow_up=Message(_format_follow_up),
    independent_censoring=Message(
        "Censoring is assumed to be independent of the outcome, given {conditions:and}.",
        section=Section.ASSUMPTION,
    ),
    few_at_horizon=Message(
        "At {horizon}, the {arm_name} has only {count:count row} still under follow-up, so the "
        "estimate and its interval are unreliable. Choose an earlier horizon.",
        SmallSampleWarning,
        label="few rows at the horizon",
    ),
    # The sampling design
    default_clusters=Message(
        "The data is a panel, so the standard errors are clustered by {unit}. To override this, "
        "pass cluster=.",
        section=Section.ASSUMPTION,
    ),
    few_clusters=Message(_format_few_clusters, SmallSampleWarning, label="few clusters"),
    few_arm_clusters=Message(
        "The {arm_name} lies in only {count} clusters of {column!r}, which is too few to estimate "
        "its variance well.",
        SmallSampleWarning,
    ),
    few_design_df=Message(
        "The design has only {df:count degree} of freedom ({units} in use minus strata), so the "
        "standard errors are unreliable.",
        SmallSampleWarning,
    ),
    singleton_strata=Message(
        "There is a single {unit} where {column} is {strata:or}. Such a stratum is centred at the "
        "overall mean, which is conservative; consider merging it with a similar one.",
        DataWarning,
    ),
    mismatched_replicates=Message(
        "Row by row, the replicates do not average to {column!r}, so the standard errors may be "
        "wrong. Check that they belong to that weight.",
        DataWarning,
    ),
    # The sets' terms
    constant_term=Message("Dropped as constant: {term}."),
    dropped_columns=Message("Dropped from {sets:and} as {cause}: {columns:and}."),
    duplicate_sets=Message(_format_duplicate_sets),
    partly_shared=Message(
        "Reweighting and subgroups cannot use all of {variable}, which {reason}. To make it "
        "shared, add {expression} to {set_names:sets}."
    ),
)
