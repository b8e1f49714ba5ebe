"""All that sampling a model gives, before any full solve is looked at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.draws import replicate_sizes
from wrom_hpc.online.uncertainty.questions import Answers, answers_of, proved_ends
from wrom_hpc.online.uncertainty.rare_events import Quantile, Threshold, rare_events
from wrom_hpc.online.uncertainty.replicates import Replicate, Settings, sample
from wrom_hpc.online.uncertainty.searches import Searched, searched


@dataclass(frozen=True, eq=False)
class Sampled:
    """The plain `replicates`, and the `searches` of what they cannot resolve."""

    data: ModelData
    settings: Settings
    replicates: Sequence[Replicate]
    searches: Sequence[Searched]

    @classmethod
    def of(cls, data: ModelData, settings: Settings) -> "Sampled":
        replicates = [*sample(data, settings, range(len(replicate_sizes(settings.samples))))]
        events = rare_events(data, settings, replicates)
        return cls(data, settings, replicates, [searched(data, settings, each) for each in events])

    @property
    def failed_share(self) -> float:
        return (
            sum(np.count_nonzero(~each.solved) for each in self.replicates) / self.settings.samples
        )

    def values(self, index: int) -> list[np.ndarray]:
        """Each replicate's of one output, without its failures."""
        return [each.outputs[each.solved, index] for each in self.replicates if each.solved.any()]

    def searches_of(self, index: int, kind: type) -> dict[float, Searched]:
        """By their keys."""
        own = (each for each in self.searches if each.event.index == index)
        return {each.event.key: each for each in own if isinstance(each.event, kind)}

    def answers(self, index: int) -> Answers:
        thresholds = self.settings.thresholds.get(self.data.output_names[index], ())
        plain = answers_of(self.values(index), self.settings.quantiles, thresholds)
        levels, limits = (self.searches_of(index, kind) for kind in (Quantile, Threshold))
        return Answers(
            plain.law,
            [levels[each.key].answer if each.key in levels else each for each in plain.quantiles],
            [
                limits[each.key].answer
                if each.key in limits
                else replace(each, proved=proved_ends(each, self.replicates, index))
                for each in plain.probabilities
            ],
        )
