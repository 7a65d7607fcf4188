"""What `fit` is given, as stretches of rows: of series, windows, datasets and mapped files."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._series.runs import (
    Run,
    as_array,
    as_run,
    as_runs,
    is_dataset,
    is_list_of_runs,
    is_windows,
    mapped_file,
    release,
)

# The values of a dataset or a mapped file that are in memory at once. A fit takes 100 bytes each.
_SAMPLE_CELLS = 1 << 21
# Such a sample is made of about this many blocks, and of no fewer than the second number,
_BLOCKS, _FEWEST_BLOCKS = 64, 16
# which are long enough to show a cycle and to hold many windows.
_BLOCK_ROWS = 1024, 4096
# A level on less than this share of the rows is taken for a fault, not for a state.
_FAULT_SHARE = 0.001
# The sample lacks one that is this many of its ranges from its middle. Noise stays within that.
_NEW_LEVEL = 0.75
# It gains at most one block of such a level for this many, or long faults would pass for a habit.
_BLOCKS_PER_RARE_ONE = 4
# A shorter batch of rows is more likely a loader's shuffled one than a stretch of a series.
_FEWEST_BATCH_ROWS = 256
# The fractions of its multiples are spread evenly, and fall in step with no cycle.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Stretch:
    """Unbroken rows, or ready-made windows laid end to end.

    Attributes:
        window: The rows of each such window; 0 for a series.
        source, start: The number of the run of `x` that it is cut from, and of its first row in it.
        held_out: How many of its last rows are.
    """

    run: Run
    window: int = 0
    weights: np.ndarray | None = None
    source: int = 0
    start: int = 0
    held_out: int = 0

    @property
    def cells(self) -> int:
        return len(self.run) * self.run.sensors

    def part(self, start: int, stop: int) -> Stretch:
        weights = None if self.weights is None else self.weights[start:stop]
        return replace(
            self, run=self.run.part(start, stop), weights=weights, start=self.start + start
        )

    def weighted(self, given: Any) -> list[Stretch]:
        """Its parts between the rows of weight 0. Windows have one weight each."""
        if given is None:
            return [self]
        weights, count = as_array(given), len(self.run) // (self.window or 1)
        is_number = weights.shape == (count,) and weights.dtype.kind in "biuf"
        if not (is_number and 0 <= weights.min() <= weights.max() < np.inf):
            raise ValueError(
                f"`sample_weight` must hold one finite number of at least 0 for each of the "
                f"{count} {'windows' if self.window else 'rows'} of `{self.run.argument}`."
            )
        whole = replace(self, weights=np.repeat(weights, self.window) if self.window else weights)
        edges = np.flatnonzero(np.diff(weights > 0, prepend=False, append=False))
        return [whole.part(*ends) for ends in edges.reshape(-1, 2) * (self.window or 1)]

    def blocks(self) -> list[Stretch]:
        rows = int(np.clip(_SAMPLE_CELLS // _BLOCKS // self.run.sensors, *_BLOCK_ROWS))
        rows = self.window * math.ceil(rows / self.window) if self.window else rows
        return [self.part(start, start + rows) for start in range(0, len(self.run), rows)]


def _of_batch(batch: Any, argument: str) -> Stretch:
    if (values := as_array(batch)).ndim == 3:
        rows = values.reshape(math.prod(values.shape[:2]), values.shape[2])
        return Stretch(as_run(rows, argument), window=values.shape[1])
    return Stretch(as_run(values, argument))


def batches_of(dataset: Any, argument: str, steps: int | None) -> Iterator[np.ndarray]:
    """One pass. If the dataset may be endless, it is that many `steps` long."""
    if hasattr(dataset, "as_numpy_iterator"):
        endless, batches = int(dataset.cardinality()) == -1, dataset.as_numpy_iterator()
        unknown = int(dataset.cardinality()) == -2
    elif hasattr(dataset, "on_epoch_end"):
        endless, unknown = dataset.num_batches is None, False
        numbers = itertools.count() if endless else range(dataset.num_batches)
        batches = map(dataset.__getitem__, numbers)
    else:
        endless, unknown, batches = False, not hasattr(dataset.dataset, "__len__"), dataset
    if endless and steps is None:
        raise ValueError(f"`{argument}` is an endless dataset. Pass `steps_per_epoch`.")
    cells = 0
    for number, batch in enumerate(batches, start=1):
        values, *others = batch if isinstance(batch, tuple | list) else [batch]
        values = as_array(values)
        if any(other is not None and np.shape(other) != values.shape for other in others):
            raise ValueError(
                f"`{argument}` yields targets, labels or weights, which a detector cannot take "
                "from a dataset. Yield the rows alone."
            )
        yield values
        cells += values.size
        if steps and number >= steps and (endless or (unknown and cells > _SAMPLE_CELLS)):
            return


def _of_batches(batches: Callable[[], Iterable[np.ndarray]], argument: str) -> Iterator[Stretch]:
    start = 0
    for batch in batches():
        if not start and batch.ndim != 3 and (batch.ndim != 2 or len(batch) < _FEWEST_BATCH_ROWS):
            raise ValueError(
                f"`{argument}` must yield (batch, time, sensors) windows, or (time, sensors) "
                f"stretches of at least {_FEWEST_BATCH_ROWS} rows in their order. "
                f"Received shape {batch.shape}."
            )
        own = replace(_of_batch(batch, argument), start=start)
        start += len(own.run)
        for block in own.blocks() if own.cells > _SAMPLE_CELLS // _FEWEST_BLOCKS else [own]:
            # As a view, it would keep its whole batch in memory.
            yield replace(block, run=replace(block.run, table=block.run.table.copy()))
        release(batch)


def _held_out(stretches: list[Stretch], share: float) -> list[Stretch]:
    """With that share of their rows held out at the end, in whole windows."""
    rows, marked = sum(len(own.run) for own in stretches), []
    if stretches and stretches[0].window == rows:  # A single window is a series.
        stretches = [replace(stretches[0], window=0)]
    left = math.ceil(rows * share - 1e-9)
    for own in reversed(stretches):
        unit = own.window or 1
        most = len(own.run) - (unit if own is stretches[0] else 0)
        marked.append(replace(own, held_out=min(unit * math.ceil(max(left, 0) / unit), most)))
        left -= marked[-1].held_out
    return marked[::-1]


@dataclass(frozen=True)
class Archive:
    """The blocks to learn from, where there are too many for memory.

    Attributes:
        blocks: Makes one pass over them. The first `learned` are not held out.
        in_a_sample: How many of those fit into memory.
    """

    blocks: Callable[[], Iterable[Stretch]]
    learned: int
    in_a_sample: int

    def samples(self, epoch: int, count: int) -> Iterator[list[Stretch]]:
        """That many, in one pass. The epochs take turns, so that every block is met."""
        size = min(count * self.in_a_sample, self.learned)
        order = np.argsort(np.arange(self.learned) * _GOLDEN_RATIO % 1)
        chosen = np.roll(order, -epoch * size)[:size]
        found: Iterator[Stretch]
        if isinstance(blocks := self.blocks(), list):
            found = (blocks[number] for number in chosen)
        else:
            found = itertools.compress(blocks, np.isin(np.arange(self.learned), chosen))
        for part in np.array_split(chosen, count):
            if not (sample := list(itertools.islice(found, len(part)))):
                raise ValueError("`x` gave fewer batches than before. A fit reads it many times.")
            yield sample


def _rare_states(
    sample: list[Stretch], blocks: Iterable[Stretch], least: float
) -> Iterator[Stretch]:
    """A block of each level that the sample lacks, and that a sensor has on `least` rows."""
    table = pd.DataFrame(np.vstack([own.run.rows() for own in sample]))
    low, high = table.quantile([_FAULT_SHARE, 1 - _FAULT_SHARE]).values
    seen: Counter[Any] = Counter()
    for block in blocks:
        offsets = (block.run.rows() - (low + high) / 2) / (high - low + 1e-12)
        beyond = np.abs(offsets) > _NEW_LEVEL
        sensor = beyond.sum(axis=0).argmax()
        if len(own := offsets[beyond[:, sensor], sensor]):
            level = sensor, round(np.arcsinh(np.median(own)))
            if seen[level] < least <= seen[level] + len(own):
                yield block
            seen[level] += len(own)


def _sampled(
    blocks: Callable[[], Iterable[Stretch]], share: float
) -> tuple[list[Stretch], Archive | None]:
    """All the blocks if memory allows, or else some from all over, and those of rare states."""
    heap: list[tuple[float, int, Stretch]] = []
    cells, starts = 0, [0]
    for number, block in enumerate(blocks()):
        if heap:
            block.run.ordered(None, heap[0][2].run.sensors)  # Refuses another number of columns.
        heapq.heappush(heap, (-(number * _GOLDEN_RATIO % 1), number, block))
        starts.append(starts[-1] + len(block.run))
        cells += block.cells
        while cells > _SAMPLE_CELLS and len(heap) > _FEWEST_BLOCKS:
            cells -= heapq.heappop(heap)[2].cells
    kept = dict(sorted(entry[1:] for entry in heap))
    if len(kept) == len(starts) - 1:
        return _held_out(list(kept.values()), share), None
    learned = int(np.searchsorted(starts, starts[-1] * (1 - share)))
    sample = [
        own if n < learned else replace(own, held_out=len(own.run)) for n, own in kept.items()
    ]
    rare = _rare_states(sample, blocks(), _FAULT_SHARE * starts[-1])
    for block in itertools.islice(rare, len(sample) // _BLOCKS_PER_RARE_ONE):
        # Half is held out, so that the network and the threshold both know the state.
        sample += _held_out([block], 0.5 if share else 0)
    return sample, Archive(blocks, learned, sum(number < learned for number in kept))


def _is_too_large(arrays: list[Any]) -> bool:
    return all(map(mapped_file, arrays)) and sum(own.size for own in arrays) > _SAMPLE_CELLS


def stretches_of(
    x: Any, argument: str, weights: Any, share: float, steps: int | None
) -> tuple[list[Stretch], Archive | None]:
    """With that `share` held out. If they are only a sample, the rest is in the archive."""
    if is_dataset(x) or (is_windows(x) and _is_too_large([x])):
        if weights is not None:
            raise ValueError(f"`{argument}` is read in batches, so it takes no weights or labels.")
        batches: Callable[[], Iterable[np.ndarray]] = partial(batches_of, x, argument, steps)
        if not is_dataset(x):
            batches = partial(np.array_split, x, min(_BLOCKS * x.size // _SAMPLE_CELLS, len(x)))
        return _sampled(partial(_of_batches, batches, argument), share)
    if is_windows(x):
        wholes = [_of_batch(x, argument)]
    else:
        wholes = [Stretch(run, source=number) for number, run in enumerate(as_runs(x, argument))]
    if weights is None or not is_list_of_runs(x):
        weights = [weights] * len(wholes)
    elif len(weights) != len(wholes):
        raise ValueError(f"`sample_weight` must be a list with an entry for each of {len(x)} runs.")
    parts = list(map(Stretch.weighted, wholes, weights))
    if _is_too_large([own.run.table for own in wholes]):
        blocks = [block for run in parts for own in run for block in own.blocks()]
        return _sampled(lambda: blocks, share)
    return [own for run in parts for own in _held_out(run, share)], None
