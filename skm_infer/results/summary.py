"""A run's summary: the object that `summary.json` holds and `fit --json` prints."""

from typing import Any

from skm_infer.inference.outcome import Outcome
from skm_infer.mcmc.diagnostics import diagnose
from skm_infer.network.model import Network
from skm_infer.results.files import plain
from skm_infer.results.findings import findings
from skm_infer.results.posterior import Posterior, pooled, statistics
from skm_infer.results.priors import priors_of
from skm_infer.results.record import FORMAT_VERSION
from skm_infer.results.versions import versions


def summarise(outcome: Outcome, posterior: Posterior, network: Network) -> dict[str, Any]:
    """In JSON's own types, so that a summary read back equals the one that was written."""
    columns = statistics(pooled(outcome.draws)) | diagnose(outcome.unconstrained)
    table = {
        name: {key: float(values[index]) for key, values in columns.items()}
        for index, name in enumerate(outcome.names)
    }
    priors = priors_of(network)
    found = findings(outcome, posterior, table, network, priors)
    warnings = (*network.warnings, *outcome.warnings, *found)
    evidence = outcome.evidence
    reason = {} if evidence.reason is None else {"reason": evidence.reason}
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "parameters": table,
            "converged": outcome.converged,
            "reason": outcome.reason,
            "assumed": network.assumed,
            "warnings": list(dict.fromkeys(warnings)),
            "log_evidence": {"value": evidence.value, "se": evidence.se, **reason},
            "settings": outcome.settings,
            "choices": outcome.choices,
            "checked": outcome.checked,
            "priors": {name: str(prior) for name, prior in priors.items()},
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
