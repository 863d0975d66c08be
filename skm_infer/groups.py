"""Parameters that differ between experiments: their names, and which experiment uses which."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skm_infer.dataset import Dataset
from skm_infer.distributions.prior import Prior


@dataclass(frozen=True, eq=False)
class Layout:
    """The vector that a fit estimates: the model's parameters, each grouped one once a label.

    `point[..., sources[e]]` holds experiment e's values, in the order of the model's `priors`.
    """

    priors: tuple[Prior, ...]
    labels: Mapping[str, tuple[str, ...]]  # of each group, in the order of the experiments
    sources: np.ndarray  # (experiments, priors)

    @classmethod
    def of(cls, priors: Sequence[Prior], dataset: Dataset) -> "Layout":
        labels, ranks, first = {}, {}, 0
        for group in dict.fromkeys(prior.group for prior in priors if prior.group is not None):
            own = [experiment.labels[group] for experiment in dataset.experiments]
            rank = {label: k for k, label in enumerate(dict.fromkeys(own))}
            labels[group], ranks[group] = tuple(rank), [rank[label] for label in own]
        sources = np.zeros((len(dataset.experiments), len(priors)), int)
        for k, prior in enumerate(priors):
            sources[:, k] = first + np.array(0 if prior.group is None else ranks[prior.group])
            first = sources[:, k].max() + 1
        return cls(tuple(priors), labels, sources)

    @cached_property
    def columns(self) -> np.ndarray:
        """(estimated,) the position among `priors` of each entry of the vector."""
        sizes = [len(self.names_of(prior)) for prior in self.priors]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the vector's entries, such as "make[1]" and "decay"."""
        return tuple(name for prior in self.priors for name in self.names_of(prior))

    def names_of(self, prior: Prior) -> list[str]:
        if prior.group is None:
            return [prior.name]
        return [f"{prior.name}[{label}]" for label in self.labels[prior.group]]

    @property
    def is_hierarchical(self) -> bool:
        """Whether any parameter is grouped, or has a prior with estimated arguments."""
        return any(prior.group is not None or prior.given is not None for prior in self.priors)

    @cached_property
    def units(self) -> tuple[np.ndarray, ...]:
        """The experiments, gathered into sets that share all their parameters."""
        members: dict[bytes, list[int]] = {}
        for experiment, row in enumerate(self.sources):
            members.setdefault(row.tobytes(), []).append(experiment)
        return tuple(map(np.array, members.values()))

    @cached_property
    def unit_of(self) -> np.ndarray:
        """(experiments,) the position of each one's unit."""
        sizes = list(map(len, self.units))
        return np.repeat(np.arange(len(sizes)), sizes)[np.argsort(np.concatenate(self.units))]

    def unit_data(self, dataset: Dataset, unit: int) -> Dataset:
        return replace(dataset, experiments=tuple(dataset.experiments[e] for e in self.units[unit]))

    def record(self) -> dict[str, dict]:
        """Each grouped parameter's group, labels and population, in JSON's types."""
        return {
            prior.name: {
                "group": prior.group,
                "labels": list(self.labels[prior.group]),
                "prior": str(prior),
                "depends_on": list(prior.parents),
            }
            for prior in self.priors
            if prior.group is not None
        }
