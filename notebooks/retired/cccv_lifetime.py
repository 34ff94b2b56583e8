# %% [markdown]
# # Released names that `cccv_lifetime` no longer teaches
#
# `battnb.library.cccv_lifetime` finds them here. Each still does what it did.

# %% tags=["method"]
from battnb.library.ageing_stress import pareto_front as pareto_front
