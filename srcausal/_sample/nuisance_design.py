"""The predictors of a nuisance model, which are the candidate sets' own terms."""

from dataclasses import dataclass
from typing import NamedTuple

from .._numerics.arrays import Array, RowIndex


class Predictor(NamedTuple):
    """One column of values, or of level codes, and the data columns that it depends on."""

    values: Array
    sources: frozenset[str]


@dataclass(frozen=True)
class NuisanceDesign:
    """The predictors of missingness or of censoring. Numbers are in float32, between 0 and 1."""

    columns: tuple[Predictor, ...] = ()  # each has a coefficient
    categories: tuple[Predictor, ...] = ()  # each level has a coefficient
    variables: tuple[Predictor, ...] = ()  # from which the search builds basis functions

    def __getitem__(self, rows: RowIndex) -> NuisanceDesign:
        arrays = {id(values): values for group in self._groups for values, _ in group}
        selected = {key: values[rows] for key, values in arrays.items()}
        return NuisanceDesign(
            *(
                tuple(Predictor(selected[id(values)], sources) for values, sources in group)
                for group in self._groups
            )
        )

    def __add__(self, other: NuisanceDesign) -> NuisanceDesign:
        pairs = zip(self._groups, other._groups, strict=True)
        return NuisanceDesign(*(first + second for first, second in pairs))

    @property
    def _groups(self) -> tuple[tuple[Predictor, ...], ...]:
        return self.columns, self.categories, self.variables

    def split_by_source(self, name: str) -> tuple[NuisanceDesign, NuisanceDesign]:
        """Return the predictors that depend on the data column ``name``, and then the others."""

        def select_predictors(is_dependent: bool) -> NuisanceDesign:
            return NuisanceDesign(
                *(
                    tuple(entry for entry in group if (name in entry.sources) == is_dependent)
                    for group in self._groups
                )
            )

        return select_predictors(True), select_predictors(False)
