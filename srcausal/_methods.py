"""The capabilities of each method. Later stages read this record, never a method's name."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Method:
    """The capabilities of one value of ``method=``, on one scale."""

    name: str  # the value of ``method=``
    #: The estimator, for a table's footnote. If it is None, the fitted model's name is used.
    description: str | None = None
    #: Whether it fits each arm on its own rows, and averages the predictions over a population.
    #: Only then can it reweight. Otherwise one regression has all arms, or a continuous treatment.
    standardises: bool = True
    #: Whether it cross-fits learners, which draw random numbers and choose their functional form.
    uses_learners: bool = False
    absorbs_fixed_effects: bool = False  # if not, ``fe()`` is an ordinary category
    family: str | None = None  # the likelihood that it maximises, which keeps its means in range

    @property
    def is_least_squares(self) -> bool:
        return self.family is None and not self.uses_learners

    @property
    def is_conditional_odds_ratio(self) -> bool:
        """Whether its odds ratio is conditional on the set, rather than marginal."""
        return self.family == "logit" and not self.standardises

    def with_common_slopes(self) -> Method:
        """Return the method as it is described when one model serves all arms."""
        description = self.description and self.description.replace("per arm", "for all arms")
        return replace(self, description=description)

    def with_scale(self, scale: str) -> Method:
        """Return the method for ``scale``. Only the additive method depends on it."""
        return self if self.standardises else _ADDITIVE_RATIOS.get(scale, METHODS["additive"])


#: On a ratio scale, the additive method is one Poisson or logistic regression.
_ADDITIVE_RATIOS = frozendict(
    ratio=Method("additive", standardises=False, family="poisson"),
    odds_ratio=Method("additive", standardises=False, family="logit"),
)
_STANDARDIZATION = "regression standardisation (g-computation), with a {} model per arm"
METHODS = frozendict(
    linear=Method("linear", _STANDARDIZATION.format("linear")),
    logit=Method("logit", _STANDARDIZATION.format("logistic"), family="logit"),
    poisson=Method("poisson", _STANDARDIZATION.format("Poisson"), family="poisson"),
    additive=Method("additive", standardises=False, absorbs_fixed_effects=True),
    aipw=Method("aipw", "cross-fitted augmented inverse probability weighting", uses_learners=True),
)
