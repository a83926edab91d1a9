# %% [markdown]
# # Quitting smoking: a risk ratio
#
# NHEFS followed smokers from 1971. Were those who had quit by 1982 less likely to die in the next
# ten years? The outcome is binary, so we fit logistic models and ask for a risk ratio. The crude
# ratio is shown for comparison only.

# %%
from srcausal import datasets, sr_ate

data = datasets.load_nhefs()
formula = (
    "death ~ qsmk | sex + race + age"
    " + csw0(smokeintensity + smokeyrs + wt71, income + alcoholhowmuch)"
)
options = {"method": "logit", "scale": "ratio", "show": {"crude": "1"}}
fit = sr_ate(formula, data, **options)
print(fit.summary())

# %% [markdown]
# Each ratio compares two *standardised risks*: the risk if everyone had quit, and the risk if no
# one had. That is regression standardisation, or g-computation. Unlike the coefficients of logistic
# regressions, these ratios mean the same in every set.
#
# ## Missing covariates
#
# All sets use the same rows, so missing values of income and alcohol use cost every set over a
# quarter of the observations. The call would apply inverse probability weights to the complete
# cases, but here that changes no estimate.
#
# Multiple imputation keeps every row, and is valid if the values are missing at random. We make
# twenty imputed data sets, from a model within each arm that holds the outcome and all the
# covariates, and pass the list as the data.

# %%
import pandas as pd
from sklearn.impute import IterativeImputer

columns = "death qsmk sex race age smokeintensity smokeyrs wt71 income alcoholhowmuch".split()


def impute_data(seed):
    imputer = IterativeImputer(sample_posterior=True, skip_complete=True, random_state=seed)
    imputer.set_output(transform="pandas")
    return pd.concat(imputer.fit_transform(arm) for _, arm in data[columns].groupby("qsmk"))


imputed = sr_ate(formula, [impute_data(seed) for seed in range(20)], **options)
print(imputed.sets[["estimate", "lower", "upper", "missing_information"]].round(2))

# %% [markdown]
# The *missing information* is the share of an estimate's variance that comes from the differences
# between the imputed data sets. Only the third set needs the imputed covariates, and it loses
# almost nothing.
#
# ## Why is the crude ratio so high?

# %%
fit.explain("crude", "S3")

# %% [markdown]
# Contributions are to the log of the ratio. Age explains most of it: those who quit were older.
#
# ## For the paper
#
# > Among the 1,121 of 1,566 smokers with complete data, those who quit had a higher crude risk of
# > death (risk ratio 1.33), mostly because they were older. We standardised risks by logistic
# > regression in each group, under three nested adjustment sets. The risk ratios were 1.01, 1.05
# > and 1.08. If any one set removes the confounding, the risk ratio lies between 0.78 and 1.41 (95%
# > interval). With twenty imputations of the missing values, it lies between 0.81 and 1.26. None of
# > the sets adjusts for illness that led people to quit.

# %%
labels = {
    "death": "death by 1992",
    "qsmk": "quitting",
    **dict.fromkeys(["sex", "race", "age"], "Demographics"),
    **dict.fromkeys(["smokeintensity", "smokeyrs", "wt71"], "Smoking history and weight"),
    **dict.fromkeys(["income", "alcoholhowmuch"], "Income and alcohol"),
    **{"crude": "Crude", "S1": "Model 1", "S2": "Model 2", "S3": "Model 3"},
}
fit.table("rows", labels)

# %% The risk ratios with their intervals, on a log axis
fit.plot(labels=labels)
