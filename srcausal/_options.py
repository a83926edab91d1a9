"""The options of one call, and the checks on their values and combinations."""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from ._methods import METHODS, Method
from ._text import format_list
from .errors import SRCausalError

type MethodName = Literal["linear", "logit", "poisson", "additive", "aipw"]
type FormName = Literal["auto", "written"]
type SlopesName = Literal["separate", "common"]
type EstimandName = Literal["ate", "att", "atc"]
type ScaleName = Literal["difference", "ratio", "odds_ratio"]
type AlignName = Literal["auto", "exact", "partial", "none"]
type CovTypeName = Literal["HC0", "HC1", "HC2", "HC3", "bootstrap"]
type MissingName = Literal["auto", "drop", "raise", "indicator"]

DEFAULT_N_BOOT = 1000
IMPUTATION_LIST_COLUMN = "(copy)"  # the value of ``imputations`` when the data is a list of frames

_CHOICE_TYPES: frozendict[str, Any] = frozendict(
    slopes=SlopesName,
    estimand=EstimandName,
    scale=ScaleName,
    align=AlignName,
    cov_type=CovTypeName,
    missing=MissingName,
)
_ALIGNMENT_OPTIONS = ("align", "min_ess", "reweight_on", "protect")  # which `sr_effects` lacks
_MAX_ARGUMENT_LENGTH = 400  # characters, of an argument that a message repeats


@dataclass(frozen=True)
class Options:
    """The keywords of `sr_ate`, which documents them, and the formulas as they were given."""

    method: Method = METHODS["linear"]
    aipw_settings: Any = None  # an `AIPW` object
    form: FormName | None = None  # None is "auto", except that AIPW takes no form
    slopes: SlopesName = "separate"
    estimand: EstimandName = "ate"
    scale: ScaleName = "difference"
    align: AlignName = "auto"
    min_ess: float = 0.1
    reweight_on: str | None = None
    protect: str | None = None
    show: Any = None
    cov_type: CovTypeName = "HC2"
    n_boot: int = DEFAULT_N_BOOT
    cluster: str | None = None
    strata: str | None = None
    weights: str | None = None
    counts: str | None = None
    replicates: Any = None
    replicate_scale: Any = None
    imputations: str | None = None
    treated: Any = None
    control: Any = None
    missing: MissingName = "auto"
    alpha: float = 0.05
    context: Mapping[str, Any] = field(default_factory=dict)
    formulas: Sequence[Any] = ()
    has_several_effects: bool = False  # whether the call is one of `sr_effects`

    def __post_init__(self) -> None:
        choice_types = _CHOICE_TYPES | ({} if self.form is None else {"form": FormName})
        for option, choice_type in choice_types.items():
            value = match_choice(option, getattr(self, option), get_args(choice_type.__value__))
            object.__setattr__(self, option, value)
        object.__setattr__(self, "method", self.method.with_scale(self.scale))
        if self.slopes == "common":
            object.__setattr__(self, "method", self.method.with_common_slopes())
        check_alpha(self.alpha)
        check_count("n_boot", self.n_boot, minimum=10)
        if not (is_real(self.min_ess) and 0 <= self.min_ess <= 1):
            raise SRCausalError(f"min_ess must be a share from 0 to 1, not {self.min_ess!r}.")
        for option in ("cluster", "strata", "weights", "counts", "imputations"):
            _check_column_name(option, getattr(self, option))
        if not isinstance(self.context, Mapping):
            raise SRCausalError("context must be a mapping of names, such as {'cutoff': 12}.")
        for conflict in self._iter_conflicts():
            raise SRCausalError(conflict)

    def to_picklable(self) -> Options:
        """Return a copy without the values of ``context`` and without the learners."""
        return replace(self, context=dict.fromkeys(self.context), aipw_settings=None)

    def to_subgroup_options(self) -> Options:
        """Return the options of a subgroup, which is neither aligned nor bootstrapped."""
        return replace(self, align="none", cov_type=self.sandwich_type, n_boot=DEFAULT_N_BOOT)

    def format_effects_call(self, formulas: Sequence[Any] | None = None, **changes: Any) -> str:
        """Return this call as code that calls `sr_effects`, with other ``formulas`` or keywords."""
        omitted = {
            *_ALIGNMENT_OPTIONS,
            "aipw_settings",
            "formulas",
            "has_several_effects",
            "method",
        }
        non_defaults = {
            option.name: value
            for option in fields(self)
            if option.name not in omitted
            and repr(value := getattr(self, option.name)) not in (repr(option.default), "{}")
            and not (isinstance(value, str) and value == IMPUTATION_LIST_COLUMN)
        }
        method = (
            {}
            if self.method.is_least_squares and self.method.standardises
            else {"method": self.method.name}
        )
        keywords = (
            f"{name}={_format_argument(value, name)}"
            for name, value in (method | non_defaults | changes).items()
            if value is not None
        )
        texts = [_format_argument(formula, "formulas") for formula in formulas or self.formulas]
        return f"sr_effects({', '.join([*texts, 'data=data', *keywords])})"

    def format_additive_hint(self, *unsupported: str) -> str:
        """Return the hint to use the additive method, without the keywords that it refuses."""
        keywords = ["estimand"] if self.estimand != "ate" else []
        keywords += ["slopes"] if self.slopes == "common" else []
        keywords += [*self._alignment_keywords, *unsupported]
        return "pass method='additive'" + (f" and omit {format_list(keywords)}" if keywords else "")

    @property
    def aipw_hint(self) -> str:
        """The hint to use AIPW, without the keywords that it refuses."""
        is_refused = {
            "cov_type": self.cov_type != "HC2",
            "n_boot": self.n_boot != DEFAULT_N_BOOT,
            "align": self.align == "exact" and (self.estimand != "ate" or self.variance_source),
            "form": self.form is not None,
            "slopes": self.slopes == "common",
        }
        keywords = [keyword for keyword, refused in is_refused.items() if refused]
        return "use method='aipw'" + (f" without {format_list(keywords)}" if keywords else "")

    @property
    def variance_source(self) -> str | None:
        """What the data provides to estimate the variance with, if anything."""
        if self.imputations is not None:
            return "imputations"
        return None if self.replicates is None else "replicate weights"

    @property
    def exact_alignment_obstacle(self) -> str | None:
        """Why exact alignment is not offered, as the end of a sentence, or None if it is."""
        if self.scale != "difference":
            return f"with scale={self.scale!r}, only for a difference"
        if self.method.uses_learners and self.estimand != "ate":
            return f"for estimand={self.estimand!r} with method='aipw', only for the ATE"
        if self.method.uses_learners and self.variance_source:
            return f"for method='aipw' with {self.variance_source}"
        return None

    @property
    def searches_terms(self) -> bool:
        """Whether to search for the nonlinear terms that a set's regression lacks."""
        return self.form != "written" and not self.method.uses_learners

    @property
    def can_reweight(self) -> bool:
        """Whether the effect may vary with the covariates, so that weights can align the sets."""
        return self.method.standardises and self.slopes == "separate"

    @property
    def sandwich_type(self) -> CovTypeName:
        """The covariance type of the models' own standard errors, which the bootstrap replaces."""
        return "HC2" if self.cov_type == "bootstrap" else self.cov_type

    @property
    def row_count_suffix(self) -> str:
        """The words that follow a count of excluded rows, if the data is imputed."""
        return "" if self.imputations is None else " over all imputed data sets"

    @property
    def is_random(self) -> bool:
        """Whether the result depends on the seed."""
        return self.method.uses_learners or self.cov_type == "bootstrap"

    @property
    def _alignment_keywords(self) -> list[str]:
        """The keywords of this call that ask for the population to be reweighted."""
        keywords = [option for option in ("reweight_on", "protect") if getattr(self, option)]
        if self.align in ("exact", "partial"):
            keywords.append(f"align={self.align!r}")
        return keywords

    def _iter_conflicts(self) -> Iterator[str]:
        """Yield a message for each combination that is refused, with the nearest that works."""
        if not self.method.standardises:
            yield from self._iter_additive_conflicts()
        if self.method.uses_learners:
            yield from self._iter_aipw_conflicts()
        if self.slopes == "common":
            yield from self._iter_common_slope_conflicts()
        yield from self._iter_replicate_conflicts()
        if self.cov_type == "bootstrap" and self.variance_source:
            yield (
                f"cov_type='bootstrap' cannot be used with {self.variance_source}, which have "
                "their own variance estimator. Omit cov_type."
            )
        if obstacle := self.exact_alignment_obstacle:
            if self.align == "exact":
                yield f"align='exact' is not offered {obstacle}. Use align='partial'."
            if getattr(self.aipw_settings, "projection_learner", None) is not None:
                yield (
                    "A projection_learner, which AIPW.paper() has too, serves exact alignment "
                    f"only. That is not offered {obstacle}. Use method='aipw'."
                )

    def _iter_additive_conflicts(self) -> Iterator[str]:
        assumption = "method='additive' assumes a constant effect"
        if self.estimand != "ate":
            yield (
                f"{assumption}, so it has no estimand={self.estimand!r}. Omit estimand, or for a "
                "treatment with levels use method='linear'."
            )
        if keywords := self._alignment_keywords:
            yield (
                f"{assumption}, so there is nothing to reweight. Omit {format_list(keywords)}, or "
                "use method='linear'."
            )

    def _iter_common_slope_conflicts(self) -> Iterator[str]:
        if self.method.uses_learners or not self.method.standardises:
            yield (
                "slopes='common' applies to the linear, logit and Poisson methods, not to "
                f"method={self.method.name!r}. Omit slopes."
            )
        if keywords := self._alignment_keywords:
            yield (
                "slopes='common' fits no effect modification, so there is nothing to reweight. "
                f"Omit {format_list(keywords)}, or omit slopes."
            )

    def _iter_aipw_conflicts(self) -> Iterator[str]:
        if (self.cov_type, self.n_boot) != ("HC2", DEFAULT_N_BOOT):
            option = "n_boot" if self.cov_type == "HC2" else "cov_type"
            yield (
                f"{option} does not apply to method='aipw', which takes its variance from its "
                f"influence function. Omit {option}."
            )
        if self.form is not None:
            yield "form does not apply to method='aipw', whose learners choose it. Omit form."

    def _iter_replicate_conflicts(self) -> Iterator[str]:
        if self.replicates is None:
            if self.replicate_scale is not None:
                yield "replicate_scale needs replicates=, the columns of replicate weights."
            return
        if not (isinstance(self.replicates, str | re.Pattern) or _is_name_list(self.replicates)):
            yield "replicates must be a list of column names, or a regular expression for them."
        if self.weights is None:
            yield "replicates= needs weights=, the column of the survey's main weights."
        if self.cluster is not None or self.strata is not None:
            yield "Replicate weights already encode the design. Omit cluster= and strata=."
        if not _is_replicate_scale(self.replicate_scale):
            yield (
                "replicates= needs replicate_scale=, a positive number or one for each replicate. "
                "The survey's documentation gives it. With R replicates it is 1 / R for balanced "
                "repeated replication (BRR), 1 / (R * (1 - rho) ** 2) for Fay's method, "
                "(R - 1) / R for the delete-one jackknife, and 4 / 80 for the ACS."
            )


def _format_argument(value: Any, name: str) -> str:
    """Return ``value`` as code, or else ``name`` if the code is long or holds a function."""
    code = repr(value.tolist() if hasattr(value, "tolist") else value)
    has_objects = name == "context" and not all(map(np.isscalar, value.values()))
    return name if has_objects or len(code) > _MAX_ARGUMENT_LENGTH else code


def _check_column_name(option: str, name: Any) -> None:
    if name is None or isinstance(name, str):
        return
    if option == "cluster" and _is_name_list(name) and len(name) == 2:
        raise SRCausalError(
            "Two-way clusters are not offered. Name one column. If one kind of cluster is nested "
            "in the other, name the coarser."
        )
    raise SRCausalError(
        f"{option} must be the name of one column, not {type(name).__name__}. Put the values in "
        "the data, so that they stay with their rows."
    )


def reject_keywords(names: Collection[str]) -> None:
    """Raise an error that says why `sr_effects` does not take the first of ``names``."""
    for name in names:
        if name not in _ALIGNMENT_OPTIONS:
            raise TypeError(f"sr_effects() got an unexpected keyword argument {name!r}")
        raise SRCausalError(
            "sr_effects never reweights, so that all its rows are about one population. Omit "
            f"{name}, or call sr_ate for each effect and collect the fits with SREffects({{...}})."
        )


def get_method(name: Any) -> Method:
    """Return the record of the method ``name``."""
    return METHODS[match_choice("method", name, list(METHODS), alternative="an AIPW(...) object")]


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_name_list(value: Any) -> bool:
    is_list = isinstance(value, Collection) and not hasattr(value, "columns")
    return is_list and all(isinstance(name, str) for name in value)


def _is_replicate_scale(value: Any) -> bool:
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        return False
    return bool(np.isfinite(values).all() and (values >= 0).all() and values.any())


def match_choice(
    option: str, value: Any, choices: Sequence[str], alternative: str | None = None
) -> str:
    """Return the one of ``choices`` that ``value`` names, in any letter case.

    The error lists the ``choices``, and any ``alternative`` that ``option`` also accepts.
    """
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    accepted = format_list([*map(repr, choices), *filter(None, [alternative])], conjunction=" or ")
    raise SRCausalError(f"{option} must be {accepted}, not {value!r}.")


def check_count(option: str, value: Any, minimum: int) -> None:
    if not (_is_integer(value) and value >= minimum):
        raise SRCausalError(f"{option} must be an integer of at least {minimum}, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not (is_real(alpha) and 0 < alpha < 1):
        raise SRCausalError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}."
        )


def check_seed(seed: Any) -> None:
    if not (isinstance(seed, np.random.Generator) or (_is_integer(seed) and seed >= 0)):
        raise SRCausalError(
            f"seed must be a non-negative integer or a numpy.random.Generator, not {seed!r}."
        )


def check_execution_options(seed: Any, n_jobs: Any, progress: Any) -> None:
    check_seed(seed)
    if n_jobs is not None and (not _is_integer(n_jobs) or n_jobs == 0):
        raise SRCausalError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if progress is not None and not isinstance(progress, bool):
        raise SRCausalError(f"progress must be True, False or None, not {progress!r}.")
