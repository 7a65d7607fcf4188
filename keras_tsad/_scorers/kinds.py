"""The scorers of `AutoDetector`, by the names that its views and `emphasis` give them."""

from keras_tsad._scorers import (
    autoregression,
    mahalanobis,
    nearest_window,
    relation,
    residual_network,
    spectrum,
)
from keras_tsad._scorers.base import Scorer

SCORERS: dict[str, type[Scorer]] = {
    "level": mahalanobis.MahalanobisScorer,
    "forecast": autoregression.AutoregressionScorer,
    "raw": nearest_window.RawWindowScorer,
    "centered": nearest_window.NearestWindowScorer,
    "normalized": nearest_window.NormalizedWindowScorer,
    "statistics": nearest_window.WindowStatisticsScorer,
    "relation": relation.RelationScorer,
    "spectrum": spectrum.SpectrumScorer,
    "network": residual_network.ResidualNetworkScorer,
}
