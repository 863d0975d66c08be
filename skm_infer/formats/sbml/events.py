"""A model's events. Those that wait for a fixed time become timed events."""

import math
from collections import Counter
from dataclasses import replace

import libsbml
import sympy

from skm_infer.formats.sbml.annotation import Annotation
from skm_infer.formats.sbml.mathml import is_zero
from skm_infer.formats.sbml.operators import ZERO, as_test
from skm_infer.formats.sbml.quantities import Running
from skm_infer.formats.sbml.survey import Survey
from skm_infer.network.model import TIME, Event, symbol

_JUST_AFTER_ZERO = 1e-300  # the very next double is subnormal, which not every reader takes


def read_events(running: Running, survey: Survey, annotation: Annotation) -> tuple[Event, ...]:
    """The events that can do anything, in the file's order."""
    events = []
    for element in running.index.document.model.getListOfEvents():
        event = _event(running, element)
        if event is not None:
            kind = annotation.event_kind(element)
            events.append(event if kind == "condition" else _timed(event, survey, kind == "timed"))
    return _without_idle_flags(events, survey)


def _event(running: Running, element: libsbml.Event) -> Event | None:
    index = running.index
    trigger = element.getTrigger()
    setters = [item for item in element.getListOfEventAssignments() if item.isSetMath()]
    if trigger is None or not trigger.isSetMath() or not setters:
        return None
    _refuse_scheduling(running, element)
    condition = as_test(running.translator.translate(trigger.getMath(), element, running))
    fires_at_start = trigger.isSetInitialValue() and not trigger.getInitialValue()
    if condition is sympy.false or (condition is sympy.true and not fires_at_start):
        return None
    # A concentration is turned into an amount by the size before the event, even if the same
    # event changes that size.
    return Event(
        tuple((index.name(setter.getVariable()), running.assigned(setter)) for setter in setters),
        condition=condition,
        fires_at_start=fires_at_start,
        uses_trigger_values=element.getUseValuesFromTriggerTime(),
        persistent=trigger.getPersistent(),
        source=index.document.source(element),
    )


def _refuse_scheduling(running: Running, element: libsbml.Event) -> None:
    delay, priority = element.getDelay(), element.getPriority()
    if delay is not None and delay.isSetMath() and not is_zero(delay.getMath()):
        raise running.index.document.refusal(
            element,
            "events with a delay are not supported",
            "If the trigger is a time, add the delay to that time.",
        )
    if priority is not None and priority.isSetMath():
        raise running.index.document.refusal(
            element,
            "event priorities are not supported",
            "Remove them, and list the events in the order in which they should fire.",
        )


def _timed(event: Event, survey: Survey, was_timed: bool) -> Event:
    """The event at a stated time, if its condition turns true then and only then."""
    assert event.condition is not None
    time = ZERO if event.condition is sympy.true else _turning_time(event.condition, survey)
    if time is None:
        return event
    value = survey.constant(time)
    if not (was_timed or value > 0 or (value == 0 and event.fires_at_start and time.is_Number)):
        return event
    return replace(event, time=time, condition=None, fires_at_start=False, persistent=True)


def _turning_time(condition: sympy.Basic, survey: Survey) -> sympy.Expr | None:
    if not condition.is_Relational:
        return None
    if condition.rhs == TIME:
        condition = condition.reversed
    time = condition.rhs
    if condition.lhs != TIME or not survey.is_constant(time):
        return None
    if condition.rel_op in (">=", "=="):
        return time
    if condition.rel_op == ">" and time == 0:
        return sympy.Float(_JUST_AFTER_ZERO)
    if condition.rel_op != ">" or not 0 < survey.constant(time) < math.inf:
        return None
    # In doubles, time > T is time >= the next one: what is reported at T precedes the event.
    if time.is_Number:
        return sympy.Float(math.nextafter(float(time), math.inf))
    return math.nextafter(1, 2) * time


def _without_idle_flags(events: list[Event], survey: Survey) -> tuple[Event, ...]:
    """Reset SBML's two flags wherever no other event could make them matter."""
    setters = Counter(symbol(name) for event in events for name, _ in event.assignments)
    plain = []
    for event in events:
        others = set(setters - Counter(symbol(name) for name, _ in event.assignments))
        if not others & survey.reach(value for _, value in event.assignments):
            event = replace(event, uses_trigger_values=False)
        if event.condition is None or not others & survey.reach([event.condition]):
            event = replace(event, persistent=True)
        plain.append(event)
    return tuple(plain)
