"""A run's summary: the object that `summary.json` holds and `fit --json` prints."""

from typing import Any

import numpy as np

from skm_infer.inference.outcome import Outcome
from skm_infer.mcmc.diagnostics import diagnose
from skm_infer.results.files import plain
from skm_infer.results.findings import findings
from skm_infer.results.misfit import coverage
from skm_infer.results.posterior import Posterior, pooled, statistics
from skm_infer.results.priors import priors_of
from skm_infer.results.record import FORMAT_VERSION
from skm_infer.results.versions import versions
from skm_infer.study.binding import Study


def summarise(outcome: Outcome, posterior: Posterior, study: Study) -> dict[str, Any]:
    """The summary in JSON's own types, so that it equals what is read back from the file."""
    network = study.network
    columns = statistics(pooled(outcome.draws)) | outcome.diagnostics
    table = {
        name: {key: float(values[index]) for key, values in columns.items()}
        for index, name in enumerate(outcome.names)
    }
    priors = priors_of(network)
    found = findings(outcome, posterior, table, study, priors)
    warnings = (*network.warnings, *outcome.warnings, *found)
    evidence = outcome.evidence
    reason = {} if evidence.reason is None else {"reason": evidence.reason}
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "parameters": table,
            "derived": _derived_table(posterior, list(columns)),
            "converged": outcome.converged,
            "reason": outcome.reason,
            "assumed": network.assumed,
            "warnings": list(dict.fromkeys(warnings)),
            "log_evidence": {"value": evidence.value, "se": evidence.se, **reason},
            "settings": outcome.settings,
            "choices": outcome.choices,
            "checked": outcome.checked,
            "model_check": coverage(posterior),
            "priors": {name: str(prior) for name, prior in priors.items()},
            "groups": outcome.layout.record() if outcome.layout else {},
            "vague_priors": [name for name, prior in priors.items() if prior.is_vague],
            "sampling": {
                "thinning": outcome.thinning,
                "acceptance": outcome.acceptance,
                "longest_stay": outcome.longest_stay,
                "nan_estimates": outcome.broken_estimates,
            },
            "seconds": outcome.seconds,
            "versions": versions(),
        }
    )


def _derived_table(posterior: Posterior, keys: list[str]) -> dict[str, dict]:
    """The derived quantities' statistics. A constant one has an sd of 0 and no diagnostics."""
    table = {}
    for index, name in enumerate(posterior.derived_names):
        draws = posterior.derived[..., [index]]
        is_constant = draws.min() == draws.max()
        found = statistics(draws[0, [0, 0]] if is_constant else pooled(draws))
        if np.isfinite(draws).all() and not is_constant:
            found |= diagnose(draws)
        table[name] = {key: float(found[key][0]) if key in found else None for key in keys}
    return table
