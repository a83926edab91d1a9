"""Gelbach's decomposition of the difference between two sets' estimates among their terms.

In each arm, regress the outcome on the union of the two sets. Let ``H`` be one term's columns times
their coefficients, and let ``Ĥ_s`` be the regression of ``H`` on set s in that arm. The term
contributes the target's mean of ``Ĥ_1 - Ĥ_2`` to the difference in the arm's mean. That is the
term's residual imbalance times its association with the outcome.
"""

from collections.abc import Mapping, Sequence

import numpy as np
lazy from scipy.linalg import block_diag

from .._fit.fit import Fit
from .._inference.variance import Influence
from .._models.base import Decomposition, OutcomeModel
from .._models.effects import Effects
from .._models.slopes import factorize_design
from .._numerics.arrays import Array
from .._sample.sample import INTERCEPT, OUTCOME
from .._text import quote_name
from ..errors import DataError, SRCausalError
from .differences import ROUNDING_TOLERANCE

_REMAINDER = "remainder"


def resolve_set_pair(fit: Fit, first: str | None, second: str | None) -> tuple[str, str]:
    """Return the names ``first`` and ``second`` of the sets to compare, with defaults for None.

    A default is the set furthest from the other. If both are None, ``first`` is the highest.
    """
    fits = [fit] if len(fit.set_names) > 1 or fit.shown is None else [fit.shown, fit]
    names = [name for set_fit in fits for name in set_fit.set_names]
    values = np.concatenate([set_fit.effects.original.values for set_fit in fits])
    if len(names) == 1:
        raise SRCausalError(
            "There is only one set, so there is no difference to explain. Give another."
        )

    def find_furthest_set(name: str) -> str:
        set_fit, k = fit.locate_set(name)
        distances = np.abs(values - set_fit.effects.original.values[k])
        return names[int(np.argmax(np.where(np.array(names) == str(name), -1, distances)))]

    if first is None:
        first = names[int(np.argmax(values))] if second is None else find_furthest_set(second)
    second = find_furthest_set(first) if second is None else second
    if str(first) == str(second):
        raise SRCausalError(f"first and second are both {first!r}. Name two different sets.")
    return str(first), str(second)


def decompose_set_pair(fit: Fit, pair: tuple[str, str]) -> Decomposition:
    """Decompose the difference between the sets named in ``pair``, which may be shown sets."""
    located = [fit.locate_set(name) for name in pair]
    for name in pair:
        if name in fit.standalone:
            raise DataError(
                f"{quote_name(name)} has fewer rows than the candidate sets, so their difference "
                "cannot be decomposed among terms. Fit the data without the rows that it lacks."
            )
    design = fit.design
    set_terms = [
        set_fit.design.sets[name] for (set_fit, _), name in zip(located, pair, strict=True)
    ]
    common_terms = set(set_terms[0]) & set(set_terms[1])
    columns_by_term = {
        term: design.terms[term]
        for terms in set_terms
        for term in terms
        if term not in common_terms
    }
    if not columns_by_term:
        raise SRCausalError(
            f"{pair[0]!r} and {pair[1]!r} have the same terms. Name different sets."
        )
    # An added column is assigned to a term that it is built from, preferably one that differs.
    for name, terms in zip(pair, set_terms, strict=True):
        for column in design.get_added_columns(name):
            variables = design.layout.variables[column]
            sources = (term for term in terms if design.get_term_variables(term) & variables)
            source = min(
                sources,
                key=lambda term: (term in common_terms, len(design.factors[term])),
                default="propensity index",
            )
            columns_by_term[source] = [*columns_by_term.get(source, []), column]
    effects = [set_fit.effects.select_sets([k]) for set_fit, k in located]
    return decompose_difference(effects, columns_by_term)


def compute_contribution_shares(fit: Fit, decomposition: Decomposition) -> Array:
    """Return each contribution divided by their total, or NaN if that is rounding error."""
    contributions = decomposition.contributions
    total = contributions.sum()
    if abs(total) > ROUNDING_TOLERANCE * fit.effects.original.se.min():
        return contributions / total
    return np.full(len(contributions), np.nan)


def sum_contributions(
    fit: Fit, decomposition: Decomposition, masks: Sequence[Array]
) -> tuple[Array, Array]:
    """Return the sum of the contributions under each of ``masks``, and its standard error."""
    loadings = np.array(masks, dtype=float)
    influence = ((rows, loadings @ chunk) for rows, chunk in decomposition.influence())
    se = fit.sample.variance.compute_standard_errors(influence)
    return loadings @ decomposition.contributions, se


def decompose_difference(pair: Sequence[Effects], terms: Mapping[str, list[int]]) -> Decomposition:
    """Decompose the difference between a ``pair`` of fits of one set each.

    ``terms`` gives the columns of each term that only one of the two sets has.
    """
    terms = _assign_shared_columns(terms)
    model_decomposition = pair[0].model.decompose_difference(
        pair[1].model, terms, pair[0].contrast.treated
    )
    return model_decomposition or _decompose_by_arm(pair, terms)


def _assign_shared_columns(terms: Mapping[str, list[int]]) -> dict[str, list[int]]:
    """Assign a column of several ``terms``, such as ``g`` and ``g:h``, to the smallest of them."""
    assigned: set[int] = set()
    columns_by_term = {}
    for term in sorted(terms, key=lambda term: len(terms[term])):
        columns_by_term[term] = [column for column in terms[term] if column not in assigned]
        assigned.update(columns_by_term[term])
    return {term: columns_by_term[term] for term in terms}


def _decompose_by_arm(pair: Sequence[Effects], terms: Mapping[str, list[int]]) -> Decomposition:
    """Decompose each arm's mean by least squares, and combine the arms by the link's derivative.

    That is exact for a difference of linear models. Otherwise a last entry holds the remainder.
    """
    sample = pair[0].sample
    contrast = pair[0].contrast
    models, columns = [effects.model for effects in pair], list(terms.values())
    arms = {arm: _ArmDecomposition(arm, models, columns) for arm in pair[0].modelled_arms}
    arm_contributions = np.zeros((contrast.arm_count, len(terms) + 1))
    for arm, decomposition in arms.items():
        arm_contributions[arm, :-1] = decomposition.contributions
    arm_contributions[:, -1] = -arm_contributions.sum(
        axis=1
    )  # the remainder is the total minus the terms
    midpoint_means = (pair[0].original_means + pair[1].original_means) / 2
    derivatives = contrast.compute_derivative(midpoint_means)
    contributions = (derivatives * arm_contributions).sum(axis=0)
    contributions[-1] += pair[0].original.values[0] - pair[1].original.values[0]

    def iter_term_influence() -> Influence:
        for row_arm, rows, _ in sample.iter_chunks(2 * len(terms) + sample.column_count):
            arm_influences = (
                derivatives[arm] * decomposition.compute_influence(row_arm, rows)
                for arm, decomposition in arms.items()
            )
            yield rows, np.asarray(sum(arm_influences))

    def iter_influence_with_remainder() -> Influence:
        # The four means act through the link's derivative, and on the remainder through the total.
        mean_influence = np.vstack([_compute_mean_influence(effects) for effects in pair])
        second_derivatives = contrast.compute_second_derivative(midpoint_means)
        loadings = np.tile((second_derivatives * arm_contributions)[contrast.arms] / 2, (2, 1))
        for set_loadings, sign, effects in zip(np.split(loadings, 2), (1, -1), pair, strict=True):
            set_derivatives = contrast.compute_derivative(effects.original_means)
            set_loadings[:, -1:] += sign * set_derivatives[contrast.arms]
        for rows, term_influence in iter_term_influence():
            direct = np.vstack([term_influence, -term_influence.sum(axis=0)])
            yield rows, direct + loadings.T @ mean_influence[:, rows]

    # A shared column that has a common slope in only one of the sets leaves a remainder too.
    is_exact = abs(contributions[-1]) <= 1e-8 * pair[0].residual_scale
    if pair[0].model.method.is_least_squares and not contrast.scale.is_ratio and is_exact:
        return Decomposition(list(terms), contributions[:-1], iter_term_influence)
    return Decomposition([*terms, _REMAINDER], contributions, iter_influence_with_remainder, True)


def _compute_mean_influence(effects: Effects) -> Array:
    """Return ``b ψ`` of the two standardised means of a single set: arms × rows."""
    v = effects.sample.unweighted
    means = effects.original_means[:, None]
    arm_influences = (effects.iter_mean_influence(v, means, arm) for arm in effects.contrast.arms)
    return np.array(
        [np.hstack([chunk[0, 0] for _, chunk in influence]) for influence in arm_influences]
    )


class _ArmDecomposition:
    """The decomposition of one arm's mean.

    Every variable here, such as ``H``, is linear in the table's columns within each arm. So it is
    stored as its coefficients on them, side by side for the arms that the regressions use, and is
    evaluated only for the influence values. Without common slopes they use just the one arm.
    """

    def __init__(
        self, arm: int, models: Sequence[OutcomeModel], terms: Sequence[list[int]]
    ) -> None:
        self._sample = sample = models[0].sample
        set_designs = [model.get_least_squares_designs() for model in models]
        is_joint = any(designs.joint[0] for designs in set_designs)
        self._arms = sample.treatment.usable_arms if is_joint else [arm]
        self._block = self._get_block(arm)
        qr_factor = block_diag(*(sample.arm_qr_factors[a] for a in self._arms))
        set_loadings = [
            self._stack_loadings(next(designs.iter_regressions(sample, 0, [arm])))
            for designs in set_designs
        ]
        first, second = (set(model.sets[0]) for model in models)
        ordered_columns = [INTERCEPT, *sorted(first & second), *sorted(first ^ second)]
        union = np.vstack(set_loadings) if is_joint else np.eye(len(qr_factor))[ordered_columns]
        independent, whitener, _ = factorize_design(
            qr_factor @ union.T, sample.rounding_error[ordered_columns].max()
        )
        union = whitener @ union[independent]
        outcome = np.tile(np.eye(sample.column_count)[OUTCOME], len(self._arms))
        coefficients = (qr_factor @ outcome) @ (qr_factor @ union.T) @ union
        table_columns = np.tile(np.arange(sample.column_count), len(self._arms))
        term_masks = np.array([np.isin(table_columns, term) for term in terms])
        self._fitted_terms = term_masks * coefficients  # H
        self._residual = outcome - coefficients
        target_means = np.zeros(len(qr_factor))
        target_means[self._block] = (
            sample.compute_moments(sample.unweighted)[0] / sample.target.share
        )
        # For each set, every column's regression on it, and its implied weights over b.
        self._regressions = [qr_factor.T @ (qr_factor @ z.T) @ z for z in set_loadings]
        self._weights = [z @ target_means @ z for z in set_loadings]
        imbalances = term_masks * ((self._regressions[0] - self._regressions[1]) @ target_means)
        self.contributions = imbalances @ coefficients
        self._coefficient_loadings = imbalances @ union.T @ union

    def compute_influence(self, arm: int, rows: slice) -> Array:
        """Return ``b ψ`` at a chunk of ``rows`` of any ``arm``: terms × rows.

        A row acts through the union's coefficients, each set's regression, and the target's mean.
        """
        sample = self._sample
        table = sample.table.select_rows(rows)
        projections = [self._fitted_terms @ regressions for regressions in self._regressions]  # Ĥ
        influence = np.zeros((len(self.contributions), table.row_count))
        if arm in self._arms:
            block = self._get_block(arm)
            residuals = self._residual[block] @ table
            influence += (self._coefficient_loadings[:, block] @ table) * residuals
            for sign, projection, weights in zip((1, -1), projections, self._weights, strict=True):
                unexplained = (self._fitted_terms - projection)[:, block] @ table
                influence += unexplained * (sign * weights[block] @ table)
        if sample.estimand.includes(arm):
            differences = (projections[0] - projections[1])[:, self._block] @ table
            influence += (differences - self.contributions[:, None]) / sample.target.share
        return influence * sample.sampling_weights[rows]

    def _get_block(self, arm: int) -> slice:
        """Return the position of the coefficients of ``arm`` among those of all the arms."""
        start = self._arms.index(arm) * self._sample.column_count
        return slice(start, start + self._sample.column_count)

    def _stack_loadings(self, regression: dict[int, Array]) -> Array:
        """Put the design of ``regression`` in each arm side by side, with 0 in any other arm."""
        zeros = np.zeros_like(next(iter(regression.values())))
        return np.hstack([regression.get(arm, zeros) for arm in self._arms])
