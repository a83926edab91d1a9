"""Example data sets from published studies, and the simulation designs of the paper."""

from ._bundled import load_401k, load_castle, load_example, load_lalonde, load_nhefs, load_recid
from ._download import fetch_sipp1991
from ._generators import m_bias, two_confounders

__all__ = [
    "fetch_sipp1991",
    "load_401k",
    "load_castle",
    "load_example",
    "load_lalonde",
    "load_nhefs",
    "load_recid",
    "m_bias",
    "two_confounders",
]
