"""Where jobs say what is not their result. The command line prints it on standard error."""

import logging
from collections.abc import Iterable

log = logging.getLogger("skm_infer")


def warn(warnings: Iterable[str]) -> None:
    """Log each warning."""
    for warning in warnings:
        log.warning("%s", warning)


def mention_assumptions(assumed: Iterable[str]) -> None:
    """Log each default that was applied, for jobs whose result has no place for them."""
    for assumption in assumed:
        log.info("assumed: %s", assumption)
