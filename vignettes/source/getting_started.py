# %% [markdown]
# # Getting started
#
# You want the effect of a treatment `a` on an outcome `y`. You are sure that you must adjust for
# `x1`, and unsure about `x2`. If `x2` is a confounder, omitting it biases the estimate. If it is a
# mediator or a collider, including it does. No test can tell you which.

# %%
from srcausal import datasets, sr_ate

data = datasets.load_example(1)
data.head(3)

# %% [markdown]
# ## One call
#
# An *adjustment set* is a list of covariates to adjust for, and it is *valid* if that removes all
# confounding. Write one formula for each set. What follows `|` is the set. It does not mean fixed
# effects, as it does in fixest.

# %%
fit = sr_ate("y ~ a | x1", "y ~ a | x1 + x2", data=data)
print(fit.summary())

# %% [markdown]
# Read the table from the top.
#
# - **S1 and S2** are the two ordinary estimates. They do not even share a sign. S1 is marked
#   *expanded*: the linear specification in `x1` was rejected, so its regression gained a nonlinear
#   term.
# - The **convex hull** runs from the lowest of their confidence limits to the highest, so it holds
#   if either set is valid. More data would not close it.
# - The **specification-robust ATE** (average treatment effect) also holds if either set is valid,
#   and it is much narrower. The price is that it is about another population. The rows are
#   reweighted to bring the sets' estimates together, which is called *alignment*. It is *exact* if
#   they become equal, and there is then one estimate. Here it is *partial*, and the interval spans
#   the remaining difference.
# - The **effective sample size** in the header is what that costs. The reweighted rows carry as
#   much information as 483 rows of equal weight.
#
# The notes say what was expanded, what the last interval assumes, which population it is for, why
# the sets differ, and how strong an unmeasured confounder would have to be. `summary(detail=True)`
# prints the minor notes too.

# %% Each set's interval, the hull and the specification-robust interval
fit.plot()

# %% [markdown]
# ## Who is that population?
#
# Always look. These data are simulated, so we know that the effect is `1 + x1` on average, and 1 in
# the original population. The reweighted one has higher `x1`, and so its effect really is larger.
# In the table, `smd` is the shift of the mean in standard deviations. The weights depend only on
# the `shared` covariates, which are those that every set adjusts for.

# %%
fit.balance()[["original", "reweighted", "smd", "shared"]]

# %% The covariates before and after reweighting
fit.plot_balance()

# %% [markdown]
# ## Getting the numbers out
#
# `tidy()` gives the table as a frame. [Tables and figures](../docs/tables.md) shows how to make
# those for a paper.

# %%
fit.tidy()

# %% [markdown]
# These data were made so that reweighting works. Real sets often cannot be brought together: see
# [when the sets disagree](disagreement.md), and [which options](../docs/options.md) your study
# needs.
