"""Numbers that a kernel shares with its NumPy twin. Here, a change to one renews the kernels."""

# GEE. A fitted risk or rate this close to its limit means that a coefficient runs to infinity.
SEPARATED = 1e-10
# Ω is raised by this factor in Ω − Ωᵢ, which is singular if one cluster alone informs a parameter.
# Any less, and rounding error there would keep the correlations from settling.
EXCESS = 1 + 1e-7

# The search for the modes of the Laplace approximation.
MODE_STEPS = 100
MODE_CHANGE = 1e-6  # Newton's method squares the error, so a step this small is the last.
MODE_ERROR = 1e-11

# REML. The forms of a slope Cₐ: any matrix, all ones, or the identity.
DENSE, ONES, IDENTITY = 0, 1, 2
NOBODY = 1e-30  # The size of an empty cell, which then has no weight.
