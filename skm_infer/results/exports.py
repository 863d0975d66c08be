"""The files of a finished run, other than the report and `posterior.nc`."""

import io

import numpy as np

from skm_infer.formats.tables.writer import write_csv
from skm_infer.formats.yaml_settings import write_settings
from skm_infer.results.families import large_families
from skm_infer.results.posterior import Posterior
from skm_infer.results.record import Record
from skm_infer.results.wording import Summary

MOST_CSV_MEMBERS = 250  # 1,000 cells would take 100 MB and many seconds
_RESOLVED = ("dynamics", "dt", "filter", "particles", "sampler", "moves", "rho", "chains")


def draws_csv(posterior: Posterior) -> bytes:
    """A row for each stored draw, with every digit. Very large families are left out."""
    stream, names = io.StringIO(), list(posterior.scalars)
    wide = {k for own in large_families(names, MOST_CSV_MEMBERS).values() for k in own.values()}
    kept = [k for k in range(len(names)) if k not in wide]
    index = (f".{name}" if name in names else name for name in ("chain", "draw"))
    write_csv(stream, [*index, *(names[k] for k in kept)], [])
    # Numbers need no guarding, and a check of each cell would double the time.
    for chain, draws in enumerate(np.dstack([posterior.draws, posterior.derived])[..., kept]):
        rows = enumerate(draws.tolist())
        stream.writelines(f"{chain},{draw},{','.join(map(repr, row))}\n" for draw, row in rows)
    return stream.getvalue().encode()


def settings_yaml(record: Record, summary: Summary) -> bytes:
    """The given settings together with the automatic choices, as a --config file."""
    used = {name: summary["settings"].get(name) for name in _RESOLVED}
    resolved = {name: value for name, value in used.items() if value is not None}
    return write_settings(resolved | record.settings).encode()
