"""The names of the effect measure and the target population, as the reports print them."""

from dataclasses import dataclass

from .._models.scale import Scale
from .._sample.sample import Sample
from .._sample.target import Estimand


@dataclass(frozen=True)
class Quantity:
    """The name of what is estimated, such as "risk ratio among the treated", in several forms."""

    noun: str  # such as "effect", "risk difference" or "risk ratio by 1826"
    short_noun: str  # the same with no horizon
    mean_noun: str  # what one arm's mean is: "risk", "rate", "restricted mean" or "mean"
    estimand: Estimand
    is_average: bool  # whether it is a difference of two means, and so an ATE, ATT or ATC
    group: str | None  # the subgroup, if any

    @classmethod
    def from_sample(
        cls,
        sample: Sample,
        scale: Scale,
        standardises: bool,
        continuous_treatment: str | None,
        group: str | None,
    ) -> Quantity:
        """Name what a model estimates on ``sample`` and ``scale``.

        Least squares without standardisation or follow-up time gives a "coefficient".
        ``continuous_treatment`` is the treatment's name, or None if it has arms.
        """
        measure = sample.measure
        if measure is not None:
            short_noun = (
                "odds ratio"
                if scale.contrast_name == "odds ratio"
                else f"{measure.name} {scale.contrast_name}"
            )
            noun = f"{short_noun} {measure.horizon}".strip()
            mean_noun = measure.name
        else:
            is_coefficient = not (standardises or scale.is_ratio or sample.treatment.curve)
            noun = short_noun = (
                "coefficient"
                if is_coefficient
                else scale.get_effect_noun(sample.has_binary_outcome)
            )
            mean_noun = "risk" if sample.has_binary_outcome else "mean"
        if (
            continuous_treatment is not None
            and noun != "coefficient"
            and not sample.treatment.curve
        ):
            noun += f" per unit of {continuous_treatment}"
        return cls(
            noun, short_noun, mean_noun, sample.estimand, standardises and not scale.is_ratio, group
        )

    @property
    def population_suffix(self) -> str:
        """A suffix such as " among the treated" or " where sex = male", or else an empty string."""
        arm = "" if self.estimand.arm is None else f" among {self.estimand.population_label}"
        return arm if self.group is None else f"{arm} where {self.group}"

    @property
    def name(self) -> str:
        """The noun, followed by its target population and subgroup."""
        return self.noun + self.population_suffix

    @property
    def title(self) -> str:
        """The name as the summary's title gives it."""
        return f"average treatment {self.name}" if self.noun == "effect" else self.name

    @property
    def term(self) -> str:
        """The label of the headline in a data frame, such as "robust ATT"."""
        return f"robust {self.estimand.name if self.is_average else self.name}"

    @property
    def label(self) -> str:
        """The label of the headline in the summary, which also spells out "ATT" or "ATC"."""
        label = f"specification-{self.term}"
        return label if self.name == "effect" or not self.is_average else f"{label} ({self.name})"
