"""The errors and the warnings that srcausal raises."""

__all__ = [
    "AlignmentWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InfeasibleError",
    "OverlapWarning",
    "SRCausalError",
    "SRCausalWarning",
    "SmallSampleWarning",
    "SpecificationWarning",
]


class SRCausalError(ValueError):
    """The base class of the package's errors, raised itself for an invalid option or learner."""


class FormulaError(SRCausalError):
    """A formula cannot be parsed, or names a variable or function that does not exist."""


class DataError(SRCausalError):
    """The data cannot give a reliable estimate."""


class InfeasibleError(SRCausalError):
    """``align="exact"`` was requested, but no reweighting makes the sets agree."""


class SRCausalWarning(UserWarning):
    """The base class of the package's warnings, which the summary's notes repeat."""


class OverlapWarning(SRCausalWarning):
    """The arms lack common support, so rows were trimmed or the estimate extrapolates."""


class SmallSampleWarning(SRCausalWarning):
    """There are too few rows, events, clusters or effective units for a reliable interval."""


class SpecificationWarning(SRCausalWarning):
    """A model, a causal graph or an option does not suit the data."""


class AlignmentWarning(SRCausalWarning):
    """The reweighting that was requested is unreliable, or does not narrow the interval."""


class DataWarning(SRCausalWarning):
    """Values are missing or suspect, or the survey design is incomplete."""
