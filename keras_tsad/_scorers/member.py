"""An ensemble's member as a scorer."""

from __future__ import annotations

from keras import ops

from keras_tsad._runtime.engine import GraphInputs, Mode
from keras_tsad._scorers.base import Errors, Member, Scorer
from keras_tsad._transforms.base import Frame


class MemberScorer(Scorer):
    """A detector's contributions, as they are. In hindsight it drops its own last rows.

    Args:
        first: The member whose origin has centred the rows.
    """

    LABEL = "member"

    def __init__(self, member: Member, first: Member) -> None:
        super().__init__()
        self._member, self._first = member, first
        self.reach, self.span = member.context, member.lookahead + 1

    def errors(self, frame: Frame, mode: Mode) -> Errors:
        assert frame.differences is not None
        offset = ops.sum(self._first.scaler.origin - self._member.scaler.origin, axis=0)
        inputs = GraphInputs(frame.values + offset, frame.differences, frame.clock)
        outputs = self._member.measure(inputs, mode)
        present = self._member.norms.relative(outputs["present"])
        alone = {"sensor_scores": outputs["sensor_scores"]} if mode.by_sensor else {}
        return Errors([outputs["contributions"]], present=present, outputs=alone)
