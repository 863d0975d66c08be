"""Tests each approximation in the target against a truer likelihood."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skm_infer.adaptation import step_size
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.interface import Request
from skm_infer.adaptation.kinetics import Kinetics
from skm_infer.adaptation.options import EULER, EXACT, LEAP, Options
from skm_infer.adaptation.relaxation import SLACK, slowest_rest
from skm_infer.adaptation.sample import OUTERMOST, Sample
from skm_infer.adaptation.shift import DECISIVE, HARMLESS, Check, Design, Shift
from skm_infer.adaptation.target import jump_dynamics
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.errors import InputError
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.kalman_likelihood import KalmanLikelihood
from skm_infer.likelihoods.master.equation import MasterEquation
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import Purpose

_FEWEST_DRAWS, _DRAWS_A_PARAMETER = 28, 4
_BUDGET_EVALUATIONS = 400  # a check may cost about an eighth of the fit
_LEAST_BUDGET, _DOUBT_BUDGET = 0.3 * SECOND, 3 * SECOND  # and this, which nobody would notice
_DEAREST_STEP_CHECK = 4 * SECOND  # by particles, on the fewest draws
_PILOT_ESTIMATES = 40  # that finding a truer likelihood costs, at its final size
_NOISIEST = 2.0  # the variance of a truer likelihood's log
_ODD_GAP, _REPEATS = 1.5, 5  # a gap so far out, or 2 sd of the noise, is estimated so often again
_STATE_DRAWS = 4
_MISSING_MASS = 0.01  # a fifth of a tail that the summary reports
_AIMED_MASS = 0.005  # before sampling, since the chains will reach further than tuning has
_FIRST_ORDER = 1.0  # sds: a shift is measured to first order, which understates a larger one
_SURE = 2.5  # standard errors of a mean, and so two of a median
_WANTED_SE = HARMLESS / 2.5


def verify(tuning: Tuning, context: RunContext) -> tuple[Tuning, Check | None]:
    """With what was checked and any warning noted; and the check that failed, if one did."""
    verifier = _Verifier(tuning, context)
    failed = verifier.check_states() or verifier.check_relaxation()
    failed = failed or verifier.check_step() or verifier.check_diffusion()
    refuted = verifier.check_kalman()  # in any case, since a failure may find no better target
    noted = {"checked": tuple(verifier.checked), "warnings": tuple(verifier.warnings)}
    return replace(tuning.updated(noted, {}), choice=verifier.choice), failed or refuted


def missing_masses(context: RunContext, equation: MasterEquation, sample: Sample) -> np.ndarray:
    """What wider sets of states would add to the posterior, about each of `sample.extremes`."""
    errors = equation.truncation_error(context.priors.natural(sample.extremes))
    return OUTERMOST * np.expm1(errors.clip(0, DECISIVE))


def truncation_warning(missing: np.ndarray) -> list[str]:
    if missing.sum() <= _MISSING_MASS:
        return []
    return [
        "the master equation was solved on too few states, which may have cut off "
        f"{min(missing.sum(), 1):.0%} of the posterior. --filter guided has no such limit."
    ]


class _Verifier:
    def __init__(self, tuning: Tuning, context: RunContext) -> None:
        self._tuning, self._context, self._likelihood = tuning, context, tuning.choice.likelihood
        self._target, self._centre = self._likelihood.schedule.target, tuning.sample.centre
        kinetics = Kinetics(context, tuning.surrogate, self._centre)
        self._doubt, self._scarcity = kinetics.doubt(), kinetics.scarcity()
        self._budget = _BUDGET_EVALUATIONS * self._likelihood.unbiased.cost
        if self._doubt or not context.request.dt:  # else the user has chosen, and has cause to
            self._budget = max(self._budget, _DOUBT_BUDGET if self._doubt else _LEAST_BUDGET)
        self._draws = _FEWEST_DRAWS + _DRAWS_A_PARAMETER * len(self._centre)
        self.choice = tuning.choice
        self.checked: list[str] = []
        self.warnings: list[str] = []

    def check_states(self) -> Check | None:
        """The master equation on its finite sets, against the same on wider ones."""
        if not isinstance(self._likelihood, MasterEquation):
            return None
        context, equation, design = self._context, self._likelihood, self._design(_STATE_DRAWS)
        errors = equation.truncation_error(context.priors.natural(design.points))
        values = context.log_posterior(equation, design.points, (Purpose.VERIFICATION, 0))
        sample = self._tuning.sample
        points = np.vstack([design.points, sample.extremes])
        added = np.append(
            design.added_masses(values, errors), missing_masses(context, equation, sample)
        )
        self.checked.append(
            f"{equation.states:,} states against more, which add {added.sum():.2%} to the "
            "posterior's mass, across it and beyond its edges"
        )
        self.warnings += truncation_warning(added)
        short = points[added > _AIMED_MASS / len(added)]
        return Check(self._target, "states", short) if added.sum() > _AIMED_MASS else None

    def check_relaxation(self) -> Check | None:
        """Against a longer one. The master equation needs it only to simulate paths."""
        context, likelihood, used = self._context, self._likelihood, self._target.relaxation
        if not used:
            return None
        rest, conditions = slowest_rest(context, context.priors.natural(self._centre))
        longer = replace(self._target, relaxation=max(np.nan_to_num(rest.time, posinf=0), 2 * used))
        if isinstance(likelihood, MasterEquation):
            is_short = SLACK * used < rest.time < math.inf
            return Check(longer, "relaxation") if is_short else None
        if rest.time == math.inf:
            raise context.model.relaxation.refusal(rest)
        if self._target.dynamics.is_stochastic:
            self.warnings += context.model.relaxation.doubts(rest, conditions)
        if (truer := self._filter_under(longer, "relaxation")) is None:
            return None
        shift = self._measure(likelihood, truer, 2)
        effect = self._note(f"a relaxation of {used:g}", f"one of {longer.relaxation:g}", shift)
        if not shift.is_large:
            return None
        self.warnings.append(
            f"`start steady` has not come to rest in a time of {used:g}: {longer.relaxation:g} "
            f"{effect}. --filter fsp solves for the stationary law itself."
        )
        return Check(longer, "relaxation")

    def _filter_under(self, target: Target, subject: str) -> Likelihood | None:
        """The one in use, unless the target would pass a limit."""
        context = replace(self._context, relaxation=target.relaxation)
        used = self._likelihood.unbiased
        assert isinstance(used, ParticleFilter)
        try:
            schedule, centre = context.schedule(target), context.priors.natural(self._centre)
            reference = KalmanFilter(context.model, schedule).reference_for(used.filter, centre)
            truer = replace(used, schedule=schedule, reference=reference)
            return truer if used is self._likelihood else KalmanLikelihood.beside(truer)
        except InputError:
            self.warnings.append(f"the {subject} was not checked: a truer one would pass a limit.")
            return None

    def check_step(self) -> Check | None:
        """The Kalman filter gives the shift without noise, so it counts if the filter is unsure."""
        context, target, likelihood = self._context, self._target, self._likelihood
        if not target.dynamics.depends_on_step(context.model.structure):
            return None
        finer = step_size.finer(context, target)
        if (truer := self._filter_under(finer, "step")) is None:
            return None
        shift = measured = Shift(0, 0, math.inf, math.nan)
        name, points = f"dt = {finer.dt:g}", len(self._design(self._draws).points)
        if points * (likelihood.cost + truer.cost) < _DEAREST_STEP_CHECK:
            shift = measured = self._measure(likelihood, truer, 0)
        else:
            name += " in the Kalman filter"
        if shift.se >= _WANTED_SE:
            predicted = step_size.Steps(context, self._tuning.sample).shift(target)
            if math.isinf(shift.se) or abs(predicted.sds - shift.sds) < 3 * shift.se:
                shift = replace(predicted, gap=shift.gap) if math.isfinite(shift.gap) else predicted
        effect = self._note(f"dt = {target.dt:g}", name, shift)
        if shift.is_large:
            advice = "Leave --dt to be chosen" if context.request.dt else "Give a smaller --dt"
            self.warnings.append(
                f"the step dt = {target.dt:g} is coarse: a step of {finer.dt:g} {effect}. {advice}."
            )
        too_long = self._too_long_for_evidence(measured) or (shift.is_large and target.dt)
        if not too_long or self._is_futile(shift.sds):
            return None
        return Check(replace(target, dt=too_long), "step")

    def _is_futile(self, sds: float) -> bool:
        """Whether mending a shift leads only to a diffusion that may be as far off, unchecked."""
        is_slight = sds < _FIRST_ORDER
        return bool(is_slight and self._doubt and self._jumps and not self._with_jumps)

    def _too_long_for_evidence(self, shift: Shift) -> float | None:
        """If a finer step clearly moves the evidence: the shortest that still would.

        The finer filter may be the noisier, and its logs are then lower by half the difference.
        That is only roughly known, so the evidence refines no step that was refined before.
        """
        target, aim = self._target, step_size.evidence_aim(self._context, self._target)
        lowering = max(shift.noise**2 / 2 - self._tuning.choice.variance, 0)
        excess = max(shift.gap, -shift.gap - lowering) - _SURE * shift.se
        is_refined = any(check.subject == "step" for check in self._tuning.failed)
        if self._context.request.dt or is_refined or not excess > aim:
            return None
        halvings = round(math.log2(abs(shift.gap) / aim) / target.dynamics.order)
        return target.dt / 2 ** max(halvings - 1, 0)

    def check_kalman(self) -> Check | None:
        """Against particles, which then also draw the paths. If none are quiet, it has failed.

        The guide shares its linearisation, so noise is itself a sign that this is poor.
        """
        if not isinstance(self._likelihood, KalmanLikelihood):
            return None
        unknown = "may move the posterior, but particles are too noisy to tell"
        found, sds = unknown, math.inf
        truer = self._quiet([self._target.dynamics], self._target.dt, "guided")
        if isinstance(truer, ParticleFilter):
            self.choice = replace(self.choice, likelihood=KalmanLikelihood.beside(truer))
            shift = self._measure(self._likelihood, truer, 3)
            if shift.is_large or shift.se < HARMLESS:
                effect = self._note("the Kalman filter", "the guided filter", shift)
                if not shift.is_large:
                    return None
                found, sds = f"moves the posterior: the guided filter {effect}", shift.sds
        if found is unknown:
            self.checked.append("the Kalman filter against particles, which were too noisy to tell")
        self.warnings.append(
            f"the Kalman filter's Gaussian approximation {found}. --filter guided avoids that, but "
            "will be slow."
        )
        # Where molecules are scarce, no shift is large beside the diffusion's own.
        return (
            None if self._is_futile(0 if self._scarcity else sds) else Check(self._target, "kalman")
        )

    def check_diffusion(self) -> Check | None:
        context, dynamics, jumps = self._context, self._target.dynamics, self._jumps
        if not jumps:
            return None
        advice = f"--dynamics {jumps[-1].name} avoids that, but will be slow"
        if context.request.dynamics or context.request.sampler == "mis":
            advice = "A fit with the dynamics left to be chosen avoids that"
        if context.request.filter == "kalman":
            advice = "A fit with the filter and the dynamics left to be chosen avoids that"
        if truer := self._with_jumps:
            name, used = "the jump process", self._likelihood
            if truer.schedule.dynamics == LEAP and dynamics != EULER:  # so that step errors cancel
                used = replace(truer, schedule=context.schedule(Target(EULER, truer.schedule.dt)))
            if truer.schedule.dynamics != EXACT:
                name = f"the {truer.schedule.dynamics.name} step"
            shift = self._measure(used, truer, 1)
            if shift.is_large or shift.se < HARMLESS:
                effect = self._note(f"the {dynamics.name} diffusion", name, shift)
                if not shift.is_large:
                    return None
                self.warnings.append(
                    f"the diffusion approximation moves the posterior: {name} {effect}. {advice}."
                )
                return Check(self._target, "diffusion")
        self.checked.append(
            f"the {dynamics.name} diffusion by its counts alone, since jumps are too slow to "
            f"follow: {self._doubt or 'molecules and firings are many'}"
        )
        if self._scarcity:
            self.warnings.append(
                "the diffusion approximation may move the posterior by many sd, since "
                f"{self._scarcity}, and no check against the jump process was affordable. If you "
                "expected more, the data probably contradict the model, and the noise of so few "
                "has absorbed the misfit: add the missing step, or let a rate drift as an `sde` "
                f"state. If so few are real: {advice}."
            )
        elif self._doubt:
            self.warnings.append(
                f"the diffusion approximation may move the posterior, since {self._doubt}, and no "
                f"check against the jump process was affordable. {advice}."
            )
        return None

    @cached_property
    def _jumps(self) -> list[Dynamics]:
        """The dynamics that could check the target, if it is a diffusion."""
        is_diffusion = self._likelihood.unbiased.is_noisy and not self._target.dynamics.is_discrete
        has_reactions = self._context.model.structure.reactions
        return jump_dynamics(self._context) if is_diffusion and has_reactions else []

    @cached_property
    def _with_jumps(self) -> Likelihood | None:
        """A likelihood that counts molecules."""
        dt = self._target.dt if self._target.dynamics == EULER else None
        filter = None if self._doubt else "guided"  # where counts are large, none is better
        return self._quiet(self._jumps, dt, filter)

    def _quiet(
        self, allowed: list[Dynamics], dt: float | None, filter: str | None
    ) -> Likelihood | None:
        """The cheapest likelihood under these dynamics, if one is quiet enough within budget.

        The log of a noisy estimate is too low by an amount that varies, and would pass for a shift.
        """
        context = replace(self._context, request=Request(0, filter=filter, sampler="pmmh", dt=dt))
        affordable = self._budget / (self._draws + _PILOT_ESTIMATES)
        found = Options(self._tuning, context, affordable).cheapest(allowed, EXACT in allowed)
        return found[0].likelihood if found and found[0].variance < _NOISIEST else None

    def _measure(self, rough: Likelihood, truer: Likelihood, index: int) -> Shift:
        """Again on more draws, until the answer is clear or the budget is spent.

        A failure is dearer than any check, so a doubtful one is confirmed whatever the budget.
        """
        draws, left = self._draws, self._budget
        while True:
            design = self._design(draws)
            used, theirs, made = self._compared((rough, truer), design, 16 * draws + 4 * index)
            shift = design.shift(used, theirs, is_noisy=True)
            spent = made * (truer.cost + rough.cost)
            left -= spent
            more = min(max((shift.se / _WANTED_SE) ** 2, 2), left / spent)
            more = max(more, 2) if shift.is_large and draws == self._draws else more
            is_clear = shift.se < _WANTED_SE or shift.sds > HARMLESS + 4 * shift.se
            if is_clear or more < 2 or not math.isfinite(shift.se):
                is_alike = (rough.unbiased is rough) == (truer.unbiased is truer)
                return shift if is_alike else replace(shift, gap=math.nan)  # by an unknown constant
            draws = int(draws * more)

    def _compared(
        self, pair: tuple[Likelihood, Likelihood], design: Design, key: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Both log posteriors, the second NaN where noise hides it; and the estimates of each.

        A filter that is quiet in the bulk may fail in a tail, and its estimates there are far too
        low. So wherever the two disagree, they are estimated again several times.
        """
        values = [
            self._context.log_posterior(each, design.points, (Purpose.VERIFICATION, key + k))
            for k, each in enumerate(pair)
        ]
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(values[1] - values[0])
            least = _ODD_GAP * math.sqrt(max(4 * self._tuning.choice.variance, 1))
            is_odd = np.abs(gaps - np.median(gaps[: design.draws])) > least
            is_lost = np.zeros(is_odd.sum(), bool)
            for k, each in enumerate(pair):
                if each.is_noisy and is_odd.any():
                    points = design.points[is_odd].repeat(_REPEATS, axis=0)
                    stream = Purpose.VERIFICATION, key + 2 + k
                    again = self._context.log_posterior(each, points, stream).reshape(-1, _REPEATS)
                    values[k][is_odd] = np.logaddexp.reduce(again, axis=1) - math.log(_REPEATS)
                    is_dead = np.isinf(again).all(axis=1)
                    is_lost |= ~(again.var(axis=1, ddof=1) < _NOISIEST) & ~is_dead
        values[1][np.flatnonzero(is_odd)[is_lost]] = np.nan
        return values[0], values[1], len(gaps) + _REPEATS * is_odd.sum()

    def _design(self, draws: int) -> Design:
        return Design.of(self._tuning.sample, self._context.generator(Purpose.DESIGN, draws), draws)

    def _note(self, used: str, truer: str, shift: Shift) -> str:
        """Record a check. Returns its effect in words."""
        name = self._context.priors.names[shift.parameter]
        error = f" ± {shift.se:.2f}" if shift.se >= 0.005 else ""
        effect = f"moves {name} by {shift.sds:.2f}{error} posterior sd"
        if shift.sds > _FIRST_ORDER:
            sds = f"{shift.sds:.1f}" if math.isfinite(shift.sds) else "several"
            effect = f"moves {name} by {sds} posterior sd or more"
        gap = f", and the log evidence by {shift.gap:+.1f}" if np.isfinite(shift.gap) else ""
        self.checked.append(f"{used} against {truer}, which {effect} (the largest shift){gap}")
        return effect
