"""From a bound study to a finished `Run`."""

import dataclasses
import time
from pathlib import Path

from skm_infer.adaptation.interface import Request
from skm_infer.codegen.compiler import compile_network
from skm_infer.inference.outcome import Outcome
from skm_infer.inference.run import sample
from skm_infer.jobs.advice import followable_errors
from skm_infer.jobs.checkpoints import Checkpointer
from skm_infer.jobs.notices import log, mention_assumptions, warn
from skm_infer.jobs.progress import showing_progress
from skm_infer.jobs.resolve import seed_of
from skm_infer.jobs.run import Run
from skm_infer.jobs.settings import SAMPLER, STOPPING, Settings
from skm_infer.jobs.workers import open_workers
from skm_infer.results.checkpoint import encode_checkpoint, read_checkpoint
from skm_infer.results.folder import CHECKPOINT, REPORT
from skm_infer.results.predictive import assemble_posterior
from skm_infer.results.record import Record
from skm_infer.results.summary import summarise
from skm_infer.study.binding import Study


def request_of(settings: Settings) -> Request:
    """What inference is to be asked."""
    return Request(seed=seed_of(settings), **settings.given((*SAMPLER, *STOPPING)))


def sample_run(
    study: Study,
    record: Record,
    files: dict[str, bytes],
    settings: Settings,
    began: float,
    folder: Path | None = None,
) -> Run:
    """Sample, going on from the checkpoint in `folder`, and leave the results there.

    `files` are the copies of the inputs, and `began` is the job's start by `perf_counter`.
    """
    if not settings.quiet:
        mention_assumptions(study.network.assumed)
    warn(study.network.warnings)
    with followable_errors(study.network):
        outcome = _sample(study, settings, folder)
    posterior = assemble_posterior(outcome, study)
    summary = summarise(outcome, posterior, study)
    warn(text for text in summary["warnings"] if text not in study.network.warnings)
    summary["seconds"]["total"] = time.perf_counter() - began
    files = {} if folder else files | {CHECKPOINT: encode_checkpoint(outcome.checkpoint)}
    record = dataclasses.replace(record, finished=True)
    run = Run(summary, posterior, record, files, lambda: study, folder, is_fresh=True)
    if folder is not None:
        run._write_results(folder, began)
        log.info("wrote the run folder %s; open %s", folder, folder / REPORT)
    return run


def _sample(study: Study, settings: Settings, folder: Path | None) -> Outcome:
    model, request = compile_network(study.network), request_of(settings)
    with open_workers(settings) as workers, showing_progress(settings) as display:
        if folder is None:
            return sample(model, study.dataset, request, workers, display)
        saver = Checkpointer(display, folder, settings.checkpoint_every)
        with saver.catching_signals():
            outcome = sample(model, study.dataset, request, workers, saver, read_checkpoint(folder))
            saver.save(outcome.checkpoint)
        return outcome
