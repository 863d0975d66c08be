"""Each experiment's label in the groups that a model's parameters name."""

from collections.abc import Sequence

from skm_infer.errors import InputError
from skm_infer.formats.tables.reader import Measurements
from skm_infer.network.hierarchy import EXPERIMENT, groups, prior_parents
from skm_infer.network.model import Network
from skm_infer.network.usage import point_at


def label_columns(network: Network) -> tuple[str, ...]:
    """The columns of labels that the table must have, one for each group."""
    return tuple(group for group in groups(network) if group != EXPERIMENT)


def experiment_labels(network: Network, table: Measurements) -> list[dict[str, str]]:
    """Each series' label in each group. Refuses groups that the table cannot supply."""
    for parameter in network.parameters if not table.series[0].name else ():
        if parameter.group == EXPERIMENT and EXPERIMENT in groups(network):
            raise InputError(
                f"'{parameter.name}' has a value for each experiment, but nothing divides "
                f"{table.file} into experiments",
                "Name the column that tells them apart with --group-by, or call it experiment.",
                parameter.source,
            )
    labels = [{**series.labels, EXPERIMENT: series.name} for series in table.series]
    _require_nesting(network, labels)
    return labels


def _require_nesting(network: Network, labels: Sequence[dict[str, str]]) -> None:
    """A prior can name a grouped parameter only if each of its own groups lies within one."""
    group_of, parents = {p.name: p.group for p in network.parameters}, prior_parents(network)
    for child in network.parameters:
        for parent in parents[child.name]:
            if (inner := child.group) is None or (outer := group_of[parent]) is None:
                continue
            seen: dict[str, str] = {}
            for own in labels:
                if (other := seen.setdefault(own[inner], own[outer])) != own[outer]:
                    raise InputError(
                        f"the prior of '{child.name}[{own[inner]}]' could use '{parent}[{other}]' "
                        f"or '{parent}[{own[outer]}]'",
                        f"Each {inner} must belong to one {outer}. Give distinct labels to those "
                        f"that do not, or group '{child.name}' by experiment.",
                        point_at(child.source, parent),
                    )
