# %% [markdown]
# # Castle laws: fixed effects and the table
#
# By 2010, 21 US states had widened the right to use lethal force in self-defence. Did homicide
# rise? Cheng and Hoekstra regress its logarithm on the law, with fixed effects, weighting states by
# population. `method="additive"` is that two-way fixed effects regression, and `fe()` marks what it
# absorbs.

# %%
from srcausal import datasets, sr_ate

data = datasets.load_castle()
formula = "log(homicide) ~ post | fe(year) + csw0(fe(sid), unemployrt + poverty)"
options = {"method": "additive", "weights": "popwt", "cluster": "sid"}
fit = sr_ate(formula, data, **options)
print(fit.summary())

# %% [markdown]
# The additive method never reweights the rows. So the specification-robust interval is the *hull*
# of the sets' intervals, which runs from the lowest of their confidence limits to the highest.
#
# There are 50 states, but a few large ones have most of the weight, and the estimates rest on about
# eight of them. The intervals allow for that. Stata's and fixest's clustered errors do not, and
# `cov_type="HC1"` reproduces them. They would call the law's effect significant at 5%.

# %%
sr_ate(formula, data, cov_type="HC1", **options).sets[["estimate", "se", "df", "pvalue"]]

# %% [markdown]
#
# ## Which sets differ?

# %%
fit.differences()

# %% [markdown]
# The state effects explain the difference, and the economic controls change nothing. States that
# passed a law had more homicide before they did, so the first set is not a candidate. Passing it as
# `show` keeps its column in the table for comparison only, and excludes it from the
# specification-robust interval.
#
# ## For the paper

# %%
fit = sr_ate(
    {
        "(2)": "log(homicide) ~ post | fe(year) + fe(sid)",
        "(3)": "log(homicide) ~ post | fe(year) + fe(sid) + unemployrt + poverty",
    },
    data,
    show={"(1)": "fe(year)"},
    **options,
)

# %% [markdown]
# > We regressed the log homicide rate on the law with state and year fixed effects, weighting by
# > population and clustering by state. The coefficient was 0.076 without economic controls and
# > 0.079 with them. If either specification removes the confounding, it lies between −0.007 and
# > 0.164 (95% interval, with CR2 standard errors on about seven degrees of freedom). That runs from
# > a fall in homicide of 1% to a rise of 18%, so the data suggest a rise but do not establish one.
# > States adopted at different times, so if the effect varies the coefficient is a weighted average
# > of effects.

# %%
labels = {
    "log(homicide)": "log homicide rate",
    "post": "castle law",
    "fe(year)": "Year effects",
    "fe(sid)": "State effects",
    **dict.fromkeys(["unemployrt", "poverty"], "Economic controls"),
    **{"sid": "state", "popwt": "population", "Candidate set": None},
}
fit.table(labels=labels)

# %% The coefficients with their intervals
fit.plot(labels=labels, digits=3)

# %% [markdown]
# ## Staggered adoption
#
# The regression above also compares states with others that passed a law earlier, which misleads if
# the effect grows with time. The effect on the treated avoids that, by the imputation estimator of
# difference-in-differences. It fits the fixed effects to the untreated rows alone, and compares
# each treated row with its prediction.

# %%
formula = "log(homicide) ~ post | fe(year) + fe(sid) + sw0(unemployrt + poverty)"
treated = sr_ate(formula, data, estimand="att", weights="popwt", cluster="sid")
treated.sets[["estimate", "lower", "upper"]]
