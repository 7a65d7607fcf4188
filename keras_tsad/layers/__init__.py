"""Layers for use in any Keras model, on every back end."""

from keras_tsad.layers._clustering import HierarchicalSoftClustering
from keras_tsad.layers._dilated_rnn import DilatedRNN, DilatedRNNCell
from keras_tsad.layers._evidence_scale import EvidenceScale
from keras_tsad.layers._gaussian_scorer import GaussianScorer
from keras_tsad.layers._linear_forecast import LinearForecast
from keras_tsad.layers._nearest_normal import NearestNormal, WindowMemory
from keras_tsad.layers._scaler import Scaler
from keras_tsad.layers._sparse_dense import SparseDense
from keras_tsad.layers._tcn_block import TCNBlock
from keras_tsad.layers._trailing_means import CausalSmoothing, Detrend

__all__ = [
    "CausalSmoothing",
    "Detrend",
    "DilatedRNN",
    "DilatedRNNCell",
    "EvidenceScale",
    "GaussianScorer",
    "HierarchicalSoftClustering",
    "LinearForecast",
    "NearestNormal",
    "Scaler",
    "SparseDense",
    "TCNBlock",
    "WindowMemory",
]
