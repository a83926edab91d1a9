# %% [markdown]
# # When the sets disagree
#
# Does being offered a 401(k) plan raise net financial assets (in thousands of dollars)? We adjust
# without income, with it, and with ownership of an individual retirement account (IRA) too.

# %%
from srcausal import datasets, sr_ate

data = datasets.load_401k()
base = "nettfa ~ e401k | age + marr + fsize + male"
sets = {"household": base, "income": base + " + inc", "IRA": base + " + inc + pira"}
fit = sr_ate(sets, data)

# %% [markdown]
# The upper part of the plot is about the surveyed households. The *convex hull* there spans all
# three intervals, so it holds if any one set is valid. The lower part is about a reweighted
# population, in which the sets come closer. We return to it below.

# %% The sets in both populations
fit.plot()

# %% [markdown]
# ## Which sets differ, and why?

# %%
fit.differences()

# %% [markdown]
# The first set differs from the other two. `explain()` decomposes its difference from the lowest
# set among the terms.

# %%
fit.explain()

# %% Income explains most of the difference
fit.plot_explain()

# %% [markdown]
# So "which set is right?" becomes "is income a confounder?", which subject knowledge can settle.
# The shares ignore the order of the terms. IRA ownership has a share because it is correlated with
# income, though adding it after income changes little.
#
# `compatible()` groups the sets that can be reconciled. The two with income agree as they are. No
# exact alignment with the first is worthwhile, so it forms a group of its own. `ess` is the share
# of the effective sample size that a group's population retains. Each row holds only if one of its
# own sets is valid, so do not choose by width.

# %%
fit.compatible()

# %% [markdown]
# ## For whom does the answer hold anyway?
#
# `subgroups()` gives the hull within groups such as the married, without any reweighting. The thick
# line is a group's hull. The thin line is a wider, simultaneous band that holds for all groups at
# once, so you may pick a group after looking.

# %% The hull in each subgroup
fit.plot_subgroups()

# %% [markdown]
# Whichever set is valid, the offer raises the assets of most groups, young and old, married and
# not. The sign is unclear only for men, and for families of four or more. Each group is fitted on
# its own rows, so smaller groups say less. To name other groups, use variables that every set
# adjusts for:

# %%
fit.subgroups("marr:I(age > 40)")[["share", "lower", "upper", "joint_lower", "joint_upper", "sign"]]

# %% [markdown]
# ## What reweighting gains
#
# The weights may depend only on the *shared* terms, which every set adjusts for. No such weights
# make these sets agree exactly, so the default goes part of the way. That is called *partial
# alignment*. Whichever set is valid, its interval covers the effect in the reweighted population,
# so the hull of their intervals there does too.
#
# Unequal weights lose precision. The *effective sample size* is the number of equally weighted rows
# that would carry as much information. The *frontier* shows how much of it each further step would
# cost, and how much narrower the interval would become. The interval also shifts as it narrows,
# because each point is another population with its own effect.

# %% The frontier
fit.plot_frontier()

# %% [markdown]
# The chosen population is younger, and less often married, than the survey's.

# %%
fit.balance()[["original", "reweighted", "smd", "shared"]]

# %% [markdown]
# If that is no longer the population of interest, restrict the weights. `min_ess` is the minimum
# share of the effective sample size to keep, and `protect` names covariates whose means must not
# move. Decide on these before you look at the intervals.

# %%
for constraint in ({"min_ess": 0.8}, {"protect": "age"}):
    restricted = sr_ate(sets, data, **constraint)
    lower, upper = restricted.ci
    print(f"{constraint}: {restricted.population}, [{lower:.1f}, {upper:.1f}]")

# %% [markdown]
# With the mean age fixed, too little is left to gain, so the original population is kept.
#
# ## Many sets
#
# With many sets, `plot()` becomes a specification curve, which shows the same pattern. `mvsw` makes
# a set from every combination of its arguments.

# %% A specification curve
multiverse = "nettfa ~ e401k | age + mvsw(inc, pira, marr, fsize, male)"
sr_ate(multiverse, data).plot()
