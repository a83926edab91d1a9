# %% [markdown]
# # The paper's simulations
#
# Ghosh and Rothenhäusler, in *Which Covariates to Adjust for? Specification-robust Causal Inference
# in Observational Studies*, use two designs. Each has the sets `x1` and `x1 + x2`, and an ATE of 1.
#
# - In **Example 1**, `x2` is a confounder, so only the long set is valid.
# - In **Example 2**, `x2` is a collider, so only the short set is valid.
#
# ## Table 1
#
# `simulate` counts how often each interval covers the true average treatment effect (ATE). The sets
# and their *hull*, which spans both of their intervals, are about the original population. The
# specification-robust interval is about the *aligned* population, which is reweighted until the
# sets agree. We supply that population's ATE from numerical integration. The paper fits its
# formulas as they are written, and so does `simulate`. With `sr_ate` we ask for that by
# `form="written"`.

# %%
import pandas as pd

from srcausal import datasets, simulate, sr_ate

FORMULA = "y ~ a | x1 | x1 + x2"


def compare_with_paper(generator, aligned_ate, coverage, width):
    simulated = simulate(generator, FORMULA, ate=1, reweighted_ate=aligned_ate, align="exact")
    paper = pd.DataFrame({"paper's coverage": coverage, "paper's width": width}, simulated.index)
    return paper.join(simulated[["coverage", "coverage_se", "width", "bias"]])


compare_with_paper(
    datasets.two_confounders,
    aligned_ate=2.0973,
    coverage=[0.0, 0.960, 0.978, 0.952],
    width=[0.646, 0.392, 2.851, 1.247],
)

# %%
compare_with_paper(
    datasets.m_bias,
    aligned_ate=-0.1816,
    coverage=[0.946, 0.0, 0.971, 0.959],
    width=[1.121, 0.722, 3.086, 1.290],
)

# %% [markdown]
# The last rows agree. In each example the invalid set never covers, the hull covers but is wide,
# and the specification-robust interval has its nominal coverage at well under half the hull's
# width.
#
# ## Where we differ, and why
#
# **Our intervals for single sets are wider.** The paper takes the coefficient on `a` with the
# covariates as they are. That is the effect at `x1 = x2 = 0`, and it equals the ATE only because
# the simulation's covariates are known to have mean 0. With real data the means are estimated, and
# an uncentred coefficient is the effect at, say, age 0. We estimate the ATE, and count the
# uncertainty in the means. The intervals that the paper prints for its single draws are classical
# ones for that coefficient:

# %%
import statsmodels.formula.api as smf

draw = datasets.load_example(1)
fit = sr_ate(FORMULA, draw, form="written")
for name, terms in fit.sets.terms.items():
    lower, upper = smf.ols(f"y ~ a * ({terms})", draw).fit().conf_int().loc["a"]
    ate = fit.sets.loc[name]
    print(f"{name}: coefficient [{lower:.3f}, {upper:.3f}], ATE [{ate.lower:.3f}, {ate.upper:.3f}]")

# %% [markdown]
# **The specification-robust interval does not cover 1.** The paper's table puts all four columns
# under "the ATE", but its last is the coverage of the *aligned* ATE: 2.10 in Example 1 and -0.18 in
# Example 2. The original effect is 1 in both. Reweighting changes the question, and here it even
# changes the sign.
#
# **We use a formula where the paper uses the bootstrap.** The two agree closely:

# %%
bootstrap = sr_ate(FORMULA, draw, form="written", cov_type="bootstrap")
print(f"standard error: sandwich {fit.se:.3f}, bootstrap {bootstrap.se:.3f}")

# %% [markdown]
# ## The reweighted covariates
#
# This is the paper's figure for Example 1, on a large draw. The weights depend only on the shared
# covariate `x1`. As `x2` is independent of it, `x2` keeps its distribution.

# %% x1 shifts to the right and x2 stays
large = sr_ate(FORMULA, datasets.two_confounders(n=200_000, seed=0), form="written")
large.plot_balance(["x1", "x2"])

# %% [markdown]
# [Evidence](../docs/evidence.md) has harder designs, and the cases where coverage falls short.
