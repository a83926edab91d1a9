"""Specification-robust causal inference: one interval, valid if any one adjustment set is.

The method is that of Ghosh and Rothenhäusler, "Which Covariates to Adjust for? Specification-robust
Causal Inference in Observational Studies". Names that start with an underscore are private.
"""

from . import datasets
from ._api import sr_ate, sr_effects
from ._graph.sets import sets_from_graph
from ._models.aipw.settings import AIPW
from ._results.multiple import SREffects
from ._results.single import SRResults
from ._simulation import simulate
from .errors import (
    AlignmentWarning,
    DataError,
    DataWarning,
    FormulaError,
    InfeasibleError,
    OverlapWarning,
    SmallSampleWarning,
    SpecificationWarning,
    SRCausalError,
    SRCausalWarning,
)

__version__ = "0.2.0"

__all__ = [
    "AIPW",
    "AlignmentWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InfeasibleError",
    "OverlapWarning",
    "SRCausalError",
    "SRCausalWarning",
    "SREffects",
    "SRResults",
    "SmallSampleWarning",
    "SpecificationWarning",
    "datasets",
    "sets_from_graph",
    "simulate",
    "sr_ate",
    "sr_effects",
]
