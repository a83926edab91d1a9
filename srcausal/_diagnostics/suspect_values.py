"""Refits a call without the values that may be missing-value codes, to see if they matter."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
lazy from scipy.special import ndtri

from .._data.columns import format_level
from .._data.suspects import Suspects
from .._design.inputs import Inputs
from .._fit.collection import FitCollection
from .._fit.fit import Fit
from .._formula.factors import to_formula_code
from .._models.effects import Effects
from .._options import IMPUTATION_LIST_COLUMN, Options
from .._text import format_count, format_list
from ..errors import DataError, SRCausalError

#: Runs the call under some options, with some values set to missing.
type Estimator = Callable[[Options, Suspects], FitCollection]

_MIN_MOVE = 0.5  # standard errors
_ALPHA = 0.01  # the probability that dropping random rows moves some effect beyond its limit


def find_suspect_failures(
    inputs: Inputs, suspects: Suspects, result: FitCollection | SRCausalError, estimate: Estimator
) -> dict[str, DataError]:
    """Return an error for each outcome, by label, whose ``result`` depends on ``suspects``.

    ``result`` is the fit or the error of the call. If the call cannot be fitted without all the
    suspects, each column is tried alone.
    """
    single_columns = [{name: values} for name, values in suspects.items()]
    for masked in [suspects, *(single_columns if len(suspects) > 1 else [])]:
        try:
            consequences = dict(_iter_consequences(inputs.options, masked, result, estimate))
        except SRCausalError:
            continue
        if consequences or masked is suspects:
            return {
                outcome: _make_suspect_error(inputs, masked, consequence)
                for outcome, consequence in consequences.items()
            }
    return {}


def _iter_consequences(
    options: Options, suspects: Suspects, result: FitCollection | SRCausalError, estimate: Estimator
) -> Iterator[tuple[str, str]]:
    """Yield the outcome of each effect that ``suspects`` change, and a sentence that says how."""
    refit, baseline_options = None, options
    with suppress(SRCausalError):
        refit = estimate(options, suspects)
    if refit is None:  # as when the suspects fill a whole group, which violates positivity
        baseline_options = replace(options, missing="drop")
        refit = estimate(baseline_options, suspects)
    if isinstance(result, SRCausalError):
        if baseline_options is not options:  # missing="drop" alone may have removed the error
            with suppress(SRCausalError):
                estimate(baseline_options, {})
                return
        yield refit.entries[0].key.outcome, f"With them the call fails: {result}"
        return
    if (curve := refit.first_fit.sample.treatment.curve) and (
        curve.levels != result.first_fit.sample.treatment.compared_levels
    ):
        baseline_options = replace(
            baseline_options, control=curve.doses[0], treated=curve.doses[1:]
        )
    baseline = result if baseline_options is options else estimate(baseline_options, {})
    entries = {entry.key: entry for entry in baseline.entries}
    critical_z = -ndtri(_ALPHA / 2 / len(refit.fits))
    for entry in refit.entries:
        # Without its codes, a continuous treatment may have two levels.
        original = entries.get(entry.key) or entries.get(replace(entry.key, level=None))
        if entry.fit is None or original is None:
            continue
        if original.fit is None:
            if entry.key.by is None:
                yield (
                    entry.key.outcome,
                    f"With them {original.label} has no estimate: {original.failure}",
                )
        elif description := _describe_move(original.fit, entry.fit, critical_z):
            yield entry.key.outcome, f"Without them the estimate for {entry.label} {description}."


def _describe_move(original: Fit, refit: Fit, critical_z: float) -> str | None:
    """Describe the first set whose estimate moves by more than the loss of rows explains.

    It must move both as reported and as written, since any change of rows may change the search.
    """
    lost_share = max(1 - refit.sample.n / original.sample.n, 0)
    limit = max(_MIN_MOVE, critical_z * np.sqrt(lost_share))

    def is_moved(before: Effects, after: Effects, j: int, k: int) -> bool:
        se = after.original.se[k]
        distance = abs(before.original.values[j] - after.original.values[k])
        return bool(distance > limit * se or se < before.original.se[j] / 2)

    for k, name in enumerate(refit.set_names):
        if name not in original.set_names:
            continue
        j = original.set_names.index(name)
        if is_moved(original.effects, refit.effects, j, k) and is_moved(
            original.written_effects, refit.written_effects, j, k
        ):
            return f"changes from {_format_estimate(original, j)} to {_format_estimate(refit, k)}"
    return None


def _format_estimate(fit: Fit, index: int) -> str:
    estimates = fit.effects.original
    value = fit.scale.to_reported_scale(estimates.values)[index]
    return f"{value:.3g} (standard error {estimates.se[index]:.3g})"


def _make_suspect_error(inputs: Inputs, suspects: Suspects, consequence: str) -> DataError:
    """Return the error that lists all ``suspects``, with one statement that recodes them."""
    options, descriptions, replacements = inputs.options, [], []
    for name, values in suspects.items():
        texts = list(map(format_level, values))
        count = int(np.isin(inputs.scope.get_column(name).to_floats(), values).sum())
        listed = format_list(texts, len(texts), " or ")
        descriptions.append(f"{name!r} is {listed} in {format_count(count, 'row')}")
        replacement = "0" if name == options.weights else "float('nan')"
        replacements.append(f"{name!r}: {{{', '.join(f'{t}: {replacement}' for t in texts)}}}")
    call = f"replace({{{', '.join(replacements)}}})"
    is_list = options.imputations == IMPUTATION_LIST_COLUMN
    hints = []
    if terms := [to_formula_code(name) for name in suspects if name != options.weights]:
        example = f"write I({terms[0]}) in place of {terms[0]}"
        hints.append(f"If the values are valid, {example}{', and so on' * (len(terms) > 1)}.")
    if (weights := options.weights) in suspects:
        hints.append(
            "If the weights are valid, rescale them, which changes no result: "
            f"data[{weights!r}] = data[{weights!r}] / data[{weights!r}].max()."
        )
    return DataError(
        f"Some values look like missing-value codes, and the result depends on them: "
        f"{'; '.join(descriptions)}. If they are codes, write data = "
        f"{f'[frame.{call} for frame in data]' if is_list else f'data.{call}'}. "
        f"{' '.join(hints)} {consequence}"
    )
