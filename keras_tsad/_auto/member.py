"""A user's network as a scorer of `AutoDetector`'s residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keras_tsad._fitting.settings import Settings
from keras_tsad._scoring.engine import Engine
from keras_tsad.layers._common import Tensor, differences_of
from keras_tsad.layers._host import T, in_numpy, on_host, ops
from keras_tsad.layers._mode import GraphInputs, Mode
from keras_tsad.layers._scorer import CalibrationData, Errors, Scorer
from keras_tsad.layers._transform import Frame

# A constant sensor's residuals are float32's rounding, which the network would take for moves.
_ROUNDING = 1e-5

# The errors of learned rows are raised to the size of held-out ones, compared at this quantile.
_COMPARED_QUANTILE = 0.75
# Beyond this factor the rows were learned by heart, and held-out errors stand in for theirs.
_OVERFIT_RATIO = 4


class ResidualNetworkScorer(Scorer):
    """The unsmoothed errors of a member that was fitted to the residuals."""

    kind = "network"
    echoes = spills = learns = True

    def __init__(self, member: Engine, shaped: Sequence[int], floor: float) -> None:
        super().__init__()
        self._member, self.columns = member, np.array(shaped, np.int32)
        self.context, self.span = member.context, member.lookahead + 1
        self.label = f"{type(member.model).__name__} network"
        # A network's errors are whitened, by default with this floor.
        self.noise = (floor / Settings.error_floor) ** 2

    def inputs(self, residuals: Tensor) -> Tensor:
        """What the member is given."""
        x = self.own(residuals)
        return x * ops.cast(ops.abs(x) > _ROUNDING, "float32")

    def inputs_in_numpy(self, residuals: np.ndarray) -> np.ndarray:
        with in_numpy():
            return self.inputs(residuals[None])[0]

    def adapt(self, data: CalibrationData) -> np.ndarray:
        return self.inputs_in_numpy(data.values)

    def _squared(self, contributions: T) -> T:
        return contributions if self._member.power == 2 else ops.square(contributions)

    def _run(self, inputs: np.ndarray) -> np.ndarray:
        """On the back end, which compiles the member alone."""
        with in_numpy(False):
            centered = inputs - self._member.model.scaler.mean()
            (contributions,) = self._member.run(centered, ["contributions"])
        with in_numpy():
            return self._squared(contributions)

    def calibrate(self, data: CalibrationData, adapted: np.ndarray) -> np.ndarray:
        errors = self._run(np.pad(adapted, [(self.context - 1, 0), (0, 0)], "edge"))
        if not np.isfinite(errors).all():
            raise FloatingPointError
        normal = data.normal(self.context)
        learned, new = normal & ~data.held_out, normal & data.held_out
        if not (learned.any() and new.any()):
            return errors
        of_new, of_learned = (
            np.quantile(errors[rows].sum(axis=1), _COMPARED_QUANTILE) + self.noise
            for rows in (new, learned)
        )
        inflation = max(of_new / of_learned, 1)
        by_heart = inflation > _OVERFIT_RATIO
        raised = np.resize(errors[new], errors.shape) if by_heart else errors * inflation
        return np.where(data.held_out[:, None], errors, raised)

    def call(self, frame: Frame, mode: Mode) -> Errors:
        inputs = self.inputs(frame.values)
        if on_host():
            return Errors([np.stack(list(map(self._run, np.asarray(inputs))))])
        centered = self._member.model.scaler.center(inputs)
        given = GraphInputs(centered, differences_of(centered))
        outputs = self._member.measure(given, Mode(on_cpu=mode.on_cpu))
        return Errors([self._squared(outputs["contributions"])])
