"""The scorers of `AutoDetector`, by the names that its views and `emphasis` give them."""

from keras_tsad._scorers import mahalanobis, member, nearest_window, relation, spectrum
from keras_tsad._scorers.base import Scorer

SCORERS: dict[str, type[Scorer]] = {
    "level": mahalanobis.MahalanobisScorer,
    "forecast": mahalanobis.AutoregressionScorer,
    "raw": nearest_window.RawWindowScorer,
    "centered": nearest_window.NearestWindowScorer,
    "normalized": nearest_window.NormalizedWindowScorer,
    "statistics": nearest_window.WindowStatisticsScorer,
    "relation": relation.RelationScorer,
    "spectrum": spectrum.SpectrumScorer,
    "network": member.ResidualNetworkScorer,
}
