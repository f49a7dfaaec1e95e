"""The names of a result's dimensions, groups and attributes. They are part of the stored format."""

SERIES = "series"
OTHER, QBAR, SCORES = "other_series", "Qbar", "normal_score"  # Of a portfolio.
# With common volatility or factors. These have no dimension `series`, so a selection keeps them.
ALL_QBAR = "all_Qbar"
ALL_SCORES = "all_normal_score"
ALL_RETURNS, ALL_MEASURES = "all_y", "all_realized"
ALL_DRAWS, KEPT_DRAW = "all_draws_of_", "kept_draw"  # The first begins a name.
COMMON_STATISTICS = "common_statistics"
NAMES_KEY = "gedgamma_series"  # Their names, in the order of their models.
DEBIASED_KEY = "gedgamma_debiased"
DEBIASED_VARIABLES_KEY = "gedgamma_debiased_variables"  # Of a model block, as a JSON list.
PARETO_K = "pareto_k"
SAMPLE_DIMS = ("chain", "draw")
WHOLE_SERIES = "fitted_data"  # Holds the returns once `observed_data` has lost its gaps.
DATA_GROUPS = ("observed_data", "constant_data")


FACTOR, LOADING = "factor", "loading"
FACTORS_KEY = "gedgamma_factors"  # The names of a portfolio's factors, as a JSON list.
SPECIFIC = "specific_"  # Begins the name of a figure about the specific returns.
NEXT_STEP = "next_step"
