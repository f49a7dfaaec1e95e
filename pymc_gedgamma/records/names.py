"""The names of a result's dimensions, groups and attributes. They are part of the stored format."""

SERIES = "series"
OTHER, QBAR, SCORES = "other_series", "Qbar", "normal_score"  # Of a portfolio.
# With common volatility. These have no dimension `series`, so selecting along it leaves them whole.
ALL_QBAR = "all_Qbar"
ALL_SCORES = "all_normal_score"
COMMON_STATISTICS = "common_statistics"
NAMES_KEY = "gedgamma_series"  # Their names, in the order of their models.
DEBIASED_KEY = "gedgamma_debiased"
DEBIASED_VARIABLES_KEY = "gedgamma_debiased_variables"  # Of a model block, as a JSON list.
PARETO_K = "pareto_k"
SAMPLE_DIMS = ("chain", "draw")
WHOLE_SERIES = "fitted_data"  # Holds the returns once `observed_data` has lost its gaps.
DATA_GROUPS = ("observed_data", "constant_data")
