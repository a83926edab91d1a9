"""The ACIC competitions of 2016 and 2017: python -m benchmarks.acic [WORD ...] [--jobs N]

The data is that of Dorie, Hill, Shalit, Scott and Cervone (2019), and of Hahn, Dorie and Murray
(2019). It is read from two directories of SRCAUSAL_DATA, each with covariates.csv.gz and truth.csv.
acic2016 also has treatments.csv.gz and outcomes.csv.gz, with a column for each of 77 settings, and
acic2017 has draws.csv.gz, with the columns a1 to a32 and y1 to y32. All the covariates together are
a valid set, and that one set is fitted. A WORD selects the runs whose names contain it.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
lazy import doubleml
lazy from lightgbm import LGBMClassifier, LGBMRegressor
lazy from sklearn.model_selection import StratifiedKFold

from benchmarks.report import parse_study_arguments, print_table
from srcausal import DataError, sr_ate
from srcausal._numerics.parallel import Workers
from srcausal.datasets._download import _get_data_directory


def read_acic_file(name, year=2016, **options):
    return pd.read_csv(_get_data_directory() / f"acic{year}" / name, **options)


def load_setting(number, year=2016):
    """Return the data of the setting ``number``, with the treatment ``a`` and the outcome ``y``."""
    if year == 2017:
        draws = read_acic_file("draws.csv.gz", year, usecols=[f"a{number}", f"y{number}"])
        covariates = read_acic_file("covariates.csv.gz", year)
        return covariates.assign(a=draws[f"a{number}"], y=draws[f"y{number}"])
    a, y = (
        read_acic_file(f"{name}.csv.gz", usecols=[str(number)])
        for name in ("treatments", "outcomes")
    )
    return read_acic_file("covariates.csv.gz").assign(a=a.squeeze(), y=y.squeeze())


def fit_srcausal(options, data, estimand):
    """Return the estimate, its confidence limits, and the number of excluded rows."""
    fit = sr_ate("y ~ a | .", data, estimand=estimand, **options)
    return fit.estimate, *fit.ci, len(data) - fit.nobs


def fit_doubleml(data, estimand):
    data = pd.get_dummies(data, drop_first=True, dtype=float)
    learners = (
        learner_class(verbose=-1, n_jobs=1) for learner_class in (LGBMRegressor, LGBMClassifier)
    )
    score = {"ate": "ATE", "att": "ATTE"}[estimand]
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "a"), *learners, score=score, draw_sample_splitting=False
    )
    folds = StratifiedKFold(5, shuffle=True, random_state=0).split(data, data.a)
    model.set_sample_splitting(list(folds))
    model.fit()
    return model.coef[0], *model.confint().iloc[0], 0


FITTERS = {
    "default": partial(fit_srcausal, {}),
    "as written": partial(fit_srcausal, {"form": "written"}),
    "AIPW": partial(fit_srcausal, {"method": "aipw"}),
    "DoubleML": fit_doubleml,
}


def run_setting(fitter, year, estimand, number):
    data = load_setting(number, year)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            scores = fitter(data, estimand)
        except DataError:
            scores = (np.nan,) * 4
    return *scores, time.process_time() - start


def run_study(fitter, year, n_jobs):
    """Yield a summary of the settings where the effect is identified, then one of any others."""
    truth = read_acic_file("truth.csv", year)
    truth = truth.melt(truth.columns.difference(["att", "ate"]), ["att", "ate"], "estimand")
    tasks = [(fitter, year, *case) for case in zip(truth.estimand, truth.setting, strict=True)]
    columns = ["estimate", "lower", "upper", "excluded", "seconds"]
    results = pd.DataFrame(
        Workers(n_jobs).map_tasks(run_setting, tasks, "Settings"), columns=columns
    )
    results["covers"] = truth.value.between(results.lower, results.upper)
    results["error"] = (results.estimate - truth.value) / truth.sd_y
    if year == 2017:
        yield "2017", summarize_results(results)
        return
    is_identified = (truth.estimand == "att") | (truth["overlap.trt"] == "full")
    yield "2016: ATT, and ATE with full overlap", summarize_results(results[is_identified])
    yield "2016: ATE without full overlap", summarize_results(results[~is_identified])


def summarize_results(results):
    return {
        "fits": len(results),
        "errors": int(results.estimate.isna().sum()),
        "covered": int(results.covers.sum()),
        "RMSE / sd": np.sqrt((results.error**2).mean()),
        "max rows excluded": int(results.excluded.max()),
        "median CPU seconds": results.seconds.median(),
    }


def main():
    fitters, _, n_jobs = parse_study_arguments(FITTERS, __doc__)
    rows = {
        (name, estimand): row
        for name, fitter in fitters.items()
        for year in (2016, 2017)
        for estimand, row in run_study(fitter, year, n_jobs)
    }
    print_table("ACIC", pd.DataFrame.from_dict(rows, "index").rename_axis(["run", "estimand"]))


if __name__ == "__main__":
    main()
