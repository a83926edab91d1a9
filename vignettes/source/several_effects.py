# %% [markdown]
# # Several effects: a paper's tables and figures
#
# NHEFS followed smokers from 1971. Were the heavier smokers more likely to die between 1983 and
# 1992? We cut the number of cigarettes a day into three bands, and compare each with the lightest.
# Schooling and weight may or may not be confounders, so there are three adjustment sets.

# %%
import pandas as pd

from srcausal import datasets, sr_effects

data = datasets.load_nhefs()
data["band"] = pd.cut(data.smokeintensity, [0, 10, 20, 80], labels=["1-10", "11-20", "over 20"])
sets = "sex + race + age + csw0(school, wt71)"
options = {"method": "logit", "scale": "ratio", "show": {"Crude": "1"}}
effects = sr_effects(f"death ~ band | {sets}", data, **options)
print(effects.summary())

# %% [markdown]
# Every band's risk is standardised to the same 1,566 people, so the rows can be compared with each
# other. A loop over `sr_ate` would not give that, because each call keeps only two of the bands.
# Like the intervals, the tests hold if any one set is valid.
#
# ## Table 1 and Table 2

# %%
labels = {
    "death": "death by 1992",
    "band": "Cigarettes a day",
    "smokeintensity": "Cigarettes a day",
    "sex = 1": "women",
    "race = 1": "Black or other race",
    "school": "schooling",
    "wt71": "weight",
    **{f"S{k}": f"Model {k}" for k in (1, 2, 3)},
}
effects.baseline(labels)

# %% [markdown]
# The heavier smokers are younger, and far more of them are men. Table 2 adjusts for that.

# %%
effects.table(labels=labels)

# %% A forest plot of each band's specification-robust interval, with a mark for each set
effects.plot(labels)

# %% [markdown]
# The data cannot distinguish the bands: for the heaviest smokers, the risk may be a sixth lower or
# half as high again.
#
# `to_latex()` and `to_html()` write [this table](../docs/tables.md) with its footnote. Each effect
# is an ordinary result, so `effects["over 20"].explain()` and `.sensitivity()` work as usual.
#
# ## The dose-response curve
#
# Bands hide what happens within them. A spline of the treatment does not, and needs the additive
# method.

# %% The risk ratio vs ten cigarettes a day, with each set's line and the specification-robust band
options = {"method": "additive", "scale": "ratio", "control": 10}
curve = sr_effects(f"death ~ cr(smokeintensity, df=3) | {sets}", data, **options)
curve.plot_curve(labels)

# %% [markdown]
# `curve.table()` gives the ratios at a few round doses, and tests whether the curve is linear.
#
# ## Several outcomes, and subgroups
#
# Did quitting change weight and blood pressure, and by as much in women as in men? Outcomes are
# joined by `+`, and `by=` names a variable that every set adjusts for.

# %%
data["sex"] = data.sex.map({0: "men", 1: "women"})
quitting = sr_effects(f"wt82_71 + sbp ~ qsmk | {sets}", data, by="sex")
quitting.tests().round(2)

# %% A forest plot of the effects of quitting, overall and by sex, with a panel for each outcome
labels |= {"qsmk": "quitting", "wt82_71": "weight gain (kg)", "sbp": "systolic pressure (mmHg)"}
quitting.plot(labels)
