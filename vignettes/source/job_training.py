# %% [markdown]
# # Job training: whose effect?
#
# Did job training raise earnings? An experiment found that it did, by $1,794 a year for those who
# took part. LaLonde replaced its control group with men from a national survey, and asked whether
# regression could find the same answer. Earnings are in thousands of dollars.
#
# ## A question that the data cannot answer

# %%
import textwrap

from srcausal import DataError, datasets, sr_ate

data = datasets.load_lalonde()
base = "age + educ + black + hisp + married"
formula = f"re78 ~ train | {base} + csw0(re74 + re75, unem74 + unem75)"
try:
    sr_ate(formula, data)
except DataError as error:
    print(textwrap.fill(str(error), 80))

# %% [markdown]
# The average treatment effect (ATE) asks what training would do for the survey's well-paid, married
# men, and no trainee is like them. That violates positivity, so the call raises an error.
#
# ## The effect on the treated
#
# The average effect on the treated (ATT) asks only what the trainees would have earned without
# training. That is also what the experiment measured. With `align="none"` nothing is reweighted, so
# the two can be compared.

# %%
treated = sr_ate(formula, data, estimand="att", align="none")
treated.sets[["estimate", "lower", "upper", "extrapolation"]]

# %% [markdown]
# A regression estimates each group's mean as a weighted sum of its outcomes. The *extrapolation* is
# the total of the weights that are negative, and it is 0 if the regression stays within the data.
# Each panel below compares the two groups, and gives the difference between their means in standard
# deviations.

# %% The trainees and the other men, before any adjustment
treated.plot_balance(["married", "re75", "age"])

# %% [markdown]
# The sets disagree, and earlier earnings explain the difference. Men entered the programme because
# they were out of work, so a set without earnings cannot be valid. That is an argument from how the
# study was run, not from the estimates. We move that set to `show`, which displays it for
# comparison only, and excludes it from the specification-robust interval. That interval is the
# *hull*, which spans those of the other sets.

# %% The ATT under each set, beside the experiment
fit = sr_ate(
    f"re78 ~ train | {base} + re74 + re75 + sw0(unem74 + unem75)",
    data,
    estimand="att",
    show={"no earnings": base},
)
figure = fit.plot()
figure.axes[0].axvline(1.794, color="black", linestyle="--", label="the experiment")
figure.axes[0].legend(loc="lower left")
figure

# %% [markdown]
# The interval contains the experiment's answer. The warning remains, though. The regressions give
# negative weight to many controls, so their functional form matters: one added term moves S2 by
# $1,400.

# %% The weights that the regressions give the controls
fit.plot_overlap()

# %% [markdown]
# ## A placebo check
#
# Training cannot have changed what the men earned before it. So with 1975 earnings as the outcome,
# the true effect is 0, and a set that finds an effect has failed to make the groups alike. The sets
# must now do without the two variables from 1975.

# %%
earlier = f"re75 ~ train | {base} + csw0(re74, unem74)"
placebo = sr_ate(earlier, data, estimand="att", align="none")
placebo.sets[["estimate", "lower", "upper", "pvalue"]]

# %% [markdown]
# Read each set's own row, not the hull. The hull would contain 0 as soon as one set passed, and
# would hide those that failed.
#
# Here all three fail. Demographics alone find a loss of $8,957 before the training, which confirms
# that we were right to exclude that set. Earnings in 1974 remove most of that, but at least $2,600
# is left, which is larger than the effect that we are looking for. The trainees seem to differ from
# the other men in ways that one year's earnings do not capture.
#
# Our two candidate sets also adjust for 1975, so this does not refute them. But we have no earlier
# year with which to check them, and it is a reason for caution. A set that passed would not be
# proved valid, since a confounder may affect only later earnings.
#
# ## For the paper
#
# > We estimated the effect of training on the 1978 earnings of those who were trained, by
# > regression on the 2,490 comparison men. Two adjustment sets held demographics and earnings in
# > 1974 and 1975, without and with unemployment in those years. The second also held an interaction
# > of earnings and unemployment that was chosen from the data. They gave $931 and $2,230. If either
# > removes the confounding and its regression is correct, the effect lies between −$589 and $3,910
# > (95% interval). The groups overlap poorly, so this rests on the regressions' functional form.
# > Without earlier earnings the estimate is −$6,088; we do not regard that set as credible. As a
# > placebo check we estimated the effect on 1975 earnings, adjusting for demographics and 1974
# > earnings. It should be zero, but was −$2,596 (−$3,708 to −$1,484), so some bias may remain in
# > the main estimate too.
