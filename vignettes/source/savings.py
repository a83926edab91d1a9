# %% [markdown]
# # The 401(k) analysis
#
# Does being offered a 401(k) plan raise a household's savings? Ghosh and Rothenhäusler, in *Which
# Covariates to Adjust for? Specification-robust Causal Inference in Observational Studies*, compare
# four nested sets on the 1991 Survey of Income and Program Participation. Income looks like a
# confounder. Having an IRA may be one too, or may follow from the offer.
#
# The data is downloaded on first use. Effects are in thousands of dollars.

# %%
import pandas as pd

from srcausal import AIPW, datasets, sr_ate

data = datasets.fetch_sipp1991()
data["assets"] = data["net_tfa"] / 1000
formula = "assets ~ e401 | age + educ + csw0(fsize + inc, marr + twoearn, hown + db + pira)"

# %% [small]
# data = data.sample(500, random_state=0)

# %% [markdown]
# ## The paper's recipe
#
# `AIPW.paper()` follows the authors' analysis, with scikit-learn's random forests in place of R's
# grf. AIPW is augmented inverse probability weighting, which combines models of the outcome and of
# the treatment. The paper reports 14.87, 8.81, 9.01 and 8.04 for the sets. Their *hull*, which
# spans all four intervals, is [6.90, 16.37]. The specification-robust estimate, for a population
# that is reweighted to make the sets agree, is 7.69 [6.59, 8.78]. This run uses the default seed,
# and insists on exact alignment, which the default would pass over here.

# %%
paper = sr_ate(formula, data, method=AIPW.paper(), align="exact")
print(paper.summary())

# %% The paper's figure of intervals
paper.plot()

# %% The paper's figure of the reweighted covariates
paper.plot_balance(["age", "educ", "inc"])

# %% [markdown]
# ## AIPW's defaults

# %%
default = sr_ate(formula, data, method="aipw")
print(default.summary())

# %% The default's intervals
default.plot()

# %% The default's reweighted covariates
default.plot_balance(["age", "educ", "inc"])

# %% [markdown]
# Check that treated and untreated households resemble each other under every set:

# %% Propensities by arm
default.plot_overlap()

# %% [markdown]
# ## Why they differ
#
# **The recipe winsorises.** Each household contributes one term to the estimate (its score) and one
# to the standard error (its influence value). The recipe caps the outer 1% of both at each end.
# The paper does not mention that step, but its figure needs it. Assets have a very long tail, so
# this about halves every standard error. The default winsorises nothing. Both intervals take our
# degrees of freedom for a long tail, so the recipe's is wider here than in the paper.

# %%
pd.DataFrame({"recipe's std err": paper.sets.se, "default's std err": default.sets.se})

# %% [markdown]
# **The recipe's population does not bring the sets together.** It fits each set's effect by a
# forest in age and education, and finds weights that remove the differences between those noisy
# fits. Averaged directly under the same weights, the first set stays far from the rest:

# %%
paper.shift()[["original", "reweighted"]]

# %% [markdown]
# With a smooth fit of the differences there is no exact solution. So the default goes part of the
# way, to younger and less educated households, and its interval spans what disagreement is left.
#
# **The recipe depends on the seed.** From one seed to the next its estimate moves by several of its
# own standard errors, and the default's moves little.
# [Evidence](../docs/evidence.md#aipw-on-real-data) has ten seeds of each.
#
# ## The plain call
#
# Assets are far from linear in income. With the formula fitted as it is written, the three larger
# sets lose about half of the effect. The plain call rejects the linear specification, expands the
# sets by nonlinear terms, and comes close to AIPW in a small fraction of its time.

# %%
plain = sr_ate(formula, data)
plain.linearity()[["written", "expanded", "used"]].assign(AIPW=default.sets.estimate)
