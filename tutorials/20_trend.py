r"""
A trend with a band, through a record with gaps
===============================================

How fast does carbon dioxide rise, once the seasons are taken out? The data are the weekly means at
Mauna Loa, by C. D. Keeling and T. P. Whorf of the Scripps Institution of Oceanography, as they come
with statsmodels.
"""

# %%
# We take every fourth week. Neighbouring weeks share their weather, and all that follows assumes
# independent noise. Some are missing, and a masked array says which.
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

from opsolve import GCV, Unknown, solve

record = co2.load().data["co2"][::4]
measured = np.ma.masked_invalid(record.to_numpy())
step = 28 / 365.25
years = 1958.24 + step * np.arange(len(measured))
print(f"{measured.mask.sum()} of {len(measured)} values are missing")

# %%
# The model is a trend plus a yearly cycle of three harmonics. The trend has one unknown for each
# date, so it could pass through every datum. The *penalty* on its second differences keeps it
# smooth, and :class:`~opsolve.GCV` finds the weight that best predicts each datum from the others.
angles = 2 * np.pi * np.outer(years, [1, 2, 3])
waves = np.hstack([np.cos(angles), np.sin(angles)])
trend, cycle = Unknown(len(years)), Unknown(6)
result = solve(
    trend + waves @ cycle == measured, penalty=np.diff(trend, 2), damp=GCV(), standard_errors=True
)
print(f"damp = {result.multiplier**0.5:.1f}")

# %%
# Any expression has a value and a standard error. Here is the rise over each span of a year.
rise = (trend[13:] - trend[:-13]) / (13 * step)
rate, rate_error = result[rise], result.standard_errors_of(rise)
level, level_error = result[trend], result.standard_errors_of(trend)

assert rate[-130:].mean() > 1.8 * rate[:130].mean()  # it has about doubled
assert level_error[measured.mask].mean() > 1.2 * np.median(level_error)  # gaps widen the band

# %%
# Two standard errors to each side make a band of about 95 %.
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
early = years < 1968
left.plot(
    years[early], (measured - result[waves @ cycle])[early], "k.", ms=3, label="less the cycle"
)
for ax, t, value, error in (
    (left, years[early], level[early], level_error[early]),
    (right, years[13:] - 0.5, rate, rate_error),
):
    ax.plot(t, value, label="trend")
    ax.fill_between(t, value - 2 * error, value + 2 * error, alpha=0.3, label="95 % band")
left.set(title="The first ten years", ylabel="CO₂ (ppm)")
right.set(title="The yearly rise", ylabel="ppm a year")
left.legend()
plt.show()
