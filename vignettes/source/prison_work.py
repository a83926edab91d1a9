# %% [markdown]
# # Prison work: a time to an event
#
# Did a work programme in North Carolina's prisons keep people from returning? They were followed
# for 70 to 81 months after release, so a column of "returned or not" would mix different lengths of
# follow-up. We ask for the risk of a return within 78 months instead. Those whose follow-up ended
# sooner are *censored*.
#
# The sets differ in whether they adjust for the offence, and for time served and conduct in prison,
# which the programme may itself have changed. A linear term in age is rejected, and would give
# estimates that are about half as large, so every set is expanded by nonlinear terms.

# %%
from srcausal import datasets, sr_ate

data = datasets.load_recid()
sets = (
    "age + black + educ + married + priors + alcohol + drugs"
    " + csw0(felon + property + person, tserved + rules)"
)
fit = sr_ate(f"risk(durat, cens == 0, 78) ~ workprg | {sets}", data)
print(fit.summary())

# %% The differences in the risk of a return within 78 months
fit.plot(labels={"cens == 0": "a return to prison", "durat": "month"})

# %% [markdown]
# Nearly half are censored, but only in the last eight months. We assume that censoring is
# independent of the outcome, given the covariates. A horizon of 70 months needs no such assumption,
# as no one is censored before it:

# %%
early = sr_ate(f"risk(durat, cens == 0, 70) ~ workprg | {sets}", data)
early.sets[["estimate", "lower", "upper"]]

# %% [markdown]
# ## Did they at least stay out longer?
#
# A risk ignores when the return came. The restricted mean is the average number of months out of
# prison, of the first 78.

# %%
months = sr_ate(f"rmst(durat, cens == 0, 78) ~ workprg | {sets}", data)
months.sets[["mean_treated", "mean_control", "estimate", "lower", "upper"]]

# %% [markdown]
# ## For the paper
#
# > Of 1,445 people released, 552 returned to prison within 78 months, and 46% were censored before
# > then. We regressed Kaplan–Meier pseudo-observations on three nested adjustment sets, with
# > further terms, mostly in age and time served, that were chosen from the data, and standardised
# > to the whole cohort. The programme was associated with a risk that was 5.7 to 5.9 percentage
# > points higher. If any one set removes the confounding, and censoring is independent of the
# > outcome given the covariates, its effect lies between −0.8 and 12.3 points (95% interval), and
# > its effect on the time out of prison between −8.0 and 0.4 months.
