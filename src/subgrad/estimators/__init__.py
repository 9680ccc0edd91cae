"""Estimators for scikit-learn whose fits end with a certificate and may be constrained."""

from subgrad.extras import require

require("sklearn", "sklearn")

from subgrad.estimators.quantile import QuantileRegressor  # noqa: E402
from subgrad.estimators.svm import LinearSVC  # noqa: E402

__all__ = ["LinearSVC", "QuantileRegressor"]
