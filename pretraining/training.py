"""Fitting the `GainNetwork`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np
from keras import ops

from keras_tsad._auto.combiner import LEAD, SHAPES, GainNetwork
from keras_tsad.layers._common import Tensor, to_numpy, trimmed
from pretraining.batches import Batches
from pretraining.examples import Example


def random_weights(seed: int) -> dict[str, np.ndarray]:
    """To start training from. The head is 0, so the first gain is 1."""
    random = np.random.default_rng(seed)
    return {
        name: random.uniform(-1, 1, (inputs + 1, outputs)) / inputs**0.5 * (name != "head")
        for name, (inputs, outputs) in SHAPES.items()
    }


class Constants:
    epochs = 6
    steps_per_epoch = 250
    learning_rate = 4e-3
    weight_decay = 0.01
    # The odds of a fault are even at this score. An alarm at 1 is worth raising on lower odds.
    even_odds_score = 1.65
    # Scores below this are all alike to the loss.
    least_score = 0.1
    # The odds of a fault start as this power of the score. It is learned.
    first_slope = 2.0


class Classifier(keras.Model):
    """The log odds of a fault on each row."""

    def __init__(self, values: dict[str, np.ndarray]) -> None:
        super().__init__()
        self.network = GainNetwork(values, trainable=True)
        self.slope = self.add_weight((), keras.initializers.Constant(Constants.first_slope))
        self.built = True

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        scores = trimmed(inputs[1], LEAD) * ops.exp(self.network.call(*inputs))
        relative, least = scores / Constants.even_odds_score, Constants.least_score
        return ops.expand_dims(self.slope * ops.log((relative + least) / (1 + least)), -1)


def train(
    examples: Sequence[Example], seed: int, epochs: int, backup: Path
) -> dict[str, np.ndarray]:
    """The network's weights. If it is interrupted, it goes on from its last whole epoch."""
    first, steps = random_weights(seed), epochs * Constants.steps_per_epoch
    model = Classifier(first)
    batches = Batches(examples, Constants.steps_per_epoch, seed)
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, steps - steps // 5, warmup_target=Constants.learning_rate, warmup_steps=steps // 5
    )
    model.compile(
        keras.optimizers.AdamW(rate, Constants.weight_decay, global_clipnorm=1.0),
        keras.losses.BinaryCrossentropy(from_logits=True),
    )
    callbacks = [
        keras.callbacks.BackupAndRestore(str(backup), delete_checkpoint=False),
        keras.callbacks.LambdaCallback(lambda epoch, logs: setattr(batches, "epoch", epoch)),
    ]
    model.fit(batches, epochs=epochs, shuffle=False, callbacks=callbacks, verbose=2)
    return dict(zip(first, map(to_numpy, model.network.maps), strict=True))
