# %% [markdown]
# # From a graph to the paper
#
# Does being offered a 401(k) plan (`e401k`) raise a household's net financial assets (`nettfa`)? A
# referee will ask two things: why these adjustment sets, and what if none of them is valid? Assets
# are in thousands of dollars.
#
# ## Where the sets come from
#
# We draw what we believe. Age, marriage and income affect both the kind of job that people hold and
# what they save. The employer, whom we do not observe, decides on the offer. We are unsure of one
# arrow. People with a retirement account (`pira`) may seek out jobs with a plan, or the offer may
# change whether they open one. So that edge is written `--`.

# %%
from srcausal import datasets, sets_from_graph, sr_ate

graph = """
    age -> {marr inc pira e401k nettfa}
    marr -> {fsize inc e401k nettfa}
    inc -> {pira e401k nettfa}
    {fsize pira} -> nettfa
    employer [latent]
    employer -> e401k -> nettfa
    e401k -- pira
"""
curves = {"age": "bs(age, df=4)", "inc": "bs(inc, df=4)"}
sets = sets_from_graph(graph, "e401k", "nettfa", terms=curves)
for assumption, formula in sets.items():
    print(f"{assumption}:\n  {formula}")

# %% [markdown]
# If the account comes first, it is a confounder and we must adjust for it. If the offer comes
# first, it is a mediator and we must not. One of the two sets is valid either way.

# %%
fit = sr_ate(sets, datasets.load_401k())
print(fit.summary())

# %% [markdown]
# ## What if neither set is valid?
#
# The uncertain edge hardly matters. But both sets assume that the edges that we omitted are absent.
# A taste for saving, for example, could lead people both to such employers and to larger assets.
# The summary gives the *robustness value*: a confounder could move the interval to 0 if it
# explained 4.3% of the residual variance of both the outcome and the treatment.
#
# That number is no test, and alone it is neither large nor small. So we compare it with covariates
# that we know. Suppose that the confounder is as strong as age. In the table, `r2_outcome` and
# `r2_treatment` are its partial R² values, and `rv_interval` is the robustness value.

# %%
columns = ["bias", "lower", "upper", "r2_outcome", "r2_treatment", "rv_interval", "population"]
fit.sensitivity(like="age")[columns]

# %% [markdown]
# It could bias an estimate by up to $1,752, and the effect would still be at least $3,615. At three
# times the strength of age, the interval only just stays above 0:

# %%
fit.sensitivity(like="age", times=3)[columns]

# %% [markdown]
# The plot shows every strength at once. Each contour gives the lower confidence limit, and in the
# shaded region that limit stays above 0.

# %% The lower confidence limit for every strength of confounder, with three covariates marked
fit.plot_sensitivity()

# %% [markdown]
# The retirement account says a good deal about assets but almost nothing more about the offer, so a
# confounder like it would do little harm. Income predicts both. A confounder even half as strong as
# income could remove the whole effect:

# %%
fit.sensitivity(like="inc", times=0.5)[columns]

# %% [markdown]
# The data cannot say which comparison is apt. That takes an argument about how people come to be
# offered a plan. Report the comparison that goes against you as well as the one that does not.
#
# ## For the paper
#
# > We derived the adjustment sets from a causal graph, in which holding a retirement account may be
# > either a cause or a consequence of eligibility. Both sets hold marital status, family size, and
# > splines in age and income, and one also holds the account. They gave $8,032 and $7,678. If
# > either is valid and its regression is correct, the average effect of eligibility among the
# > surveyed households lies between $5,324 and $10,443 (95% interval). An unmeasured confounder
# > could move that interval to zero if it explained 4.3% of the residual variance of both assets
# > and eligibility. The conclusion would survive a confounder three times as strong as age, but not
# > a confounder half as strong as income.
#
# [Unmeasured confounding](../docs/sensitivity.md) explains the two partial R² values, and [Sets
# from a causal graph](../docs/graphs.md) explains how to write a graph.
