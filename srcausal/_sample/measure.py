"""Metadata of a time-to-event outcome, for the later stages."""

from dataclasses import dataclass, replace

from .._numerics.arrays import Array
from .pseudo_observations import Censoring

AGGREGATE_DATA_HINT = (
    "The rows seem to be aggregated totals. Each row counts as one observation, regardless of its "
    "event count, so individual-level rows, or finer groups, would give far more information."
)


@dataclass(frozen=True)
class Measure:
    """The quantity that the outcome's mean estimates: a risk, a restricted mean or a rate."""

    name: str  # "risk", "restricted mean" or "rate"
    horizon: str  # such as "by 1826"; a rate has none
    header_entry: tuple[str, str]  # a name and a value for the summary's header
    events: Array  # each row's number of events, up to the horizon if there is one
    is_risk: bool = False  # if true, the mean is in [0, 1], though single rows need not be
    person_time: Array | None = None  # for a rate, each row's denominator
    censoring: Censoring | None = None  # for a risk or a restricted mean
    hint: str = ""  # appended to an error about too few rows

    def __getitem__(self, rows: Array) -> Measure:
        person_time = None if self.person_time is None else self.person_time[rows]
        censoring = None if self.censoring is None else self.censoring[rows]
        return replace(self, events=self.events[rows], person_time=person_time, censoring=censoring)
