"""Selects the covariates that describe a population in the reports."""

import numpy as np

from .._data.columns import format_level
from .._formula.factors import MAX_COLUMNS, Factor, Terms
from .._sample.layout import Layout
from .._sample.sample import Sample
from .design import Covariate
from .matrix import DesignMatrix
from .stored import StoredData

MAX_DESCRIBED_LEVELS = 50  # an absorbed fixed effect with more levels is not described by level


def describe_covariates(
    data: StoredData,
    candidate_terms: Terms,
    protect: Terms,
    matrix: DesignMatrix,
    layout: Layout,
    sample: Sample,
) -> list[Covariate]:
    """List each variable of ``candidate_terms`` in its original units, then other ``protect``
    columns.
    """
    variables = data.variables
    columns = matrix.get_columns(candidate_terms)
    # Map each variable that is protected untransformed to its term.
    protected = {
        first_factor.variables[0]: term
        for term, (first_factor, *other_factors) in protect.items()
        if first_factor.is_untransformed_column
        and not other_factors
        and (first_factor.is_column or variables[first_factor.variables[0]].is_category)
    }
    matrix_variables = frozenset[str]().union(*(matrix.variables[index] for index in columns))
    covariates = []
    for name, stored in variables.items():
        column = stored.column
        flags = (name in data.shared.variables, name in protected)
        max_levels = MAX_COLUMNS + 1 if name in matrix_variables else MAX_DESCRIBED_LEVELS
        if stored.is_category:
            column = stored.to_column(sample).to_coded()
        if stored.is_category and np.count_nonzero(column.count_by_level()) <= max_levels:
            levels = column.with_missing_level()
            labels = [format_level(label) for label in levels.labels]
            covariates.append(Covariate(str(name), *flags, levels.values, labels))
        elif column.is_coded:  # dates or free text: describe the design columns instead
            derived_columns = (index for index in columns if matrix.variables[index] == {name})
            covariates.extend(
                Covariate(matrix.names[index], index in layout.shared_by_all, False, index)
                for index in derived_columns
            )
        elif column.missing_mask is None:
            covariates.append(
                Covariate(str(name), *flags, stored.column_index or column.to_floats())
            )
        else:
            covariates.append(Covariate(str(name), *flags, stored.to_column(sample).to_floats()))
            indicator = Factor.from_missingness([name]).label
            covariates.append(Covariate(indicator, *flags, column.missing_mask.astype(float)))
    described_columns = set(matrix.get_columns(protected.values()))
    remaining_columns = [
        index for index in matrix.get_columns(protect) if index not in described_columns
    ]
    covariates.extend(
        Covariate(matrix.names[index], True, True, index) for index in remaining_columns
    )
    return list({covariate.name: covariate for covariate in covariates}.values())
