"""The supervisor's state machine, without any problem."""

from dataclasses import fields
from itertools import product

import pytest

from launcher import ROOT
from ptr.runtime.status import Status
from ptr.solver.transitions import (
    MOST_RESTORATIONS,
    STUCK,
    Event,
    Situation,
    State,
    Transition,
    choose,
)


@pytest.mark.parametrize(
    ("state", "event", "facts", "expected"),
    [
        ("OPTIMALITY", "CONVERGED", {}, "FINISH"),
        ("OPTIMALITY", "CONVERGED", {"may_be_saddle": True}, "CHECK_CURVATURE"),
        ("OPTIMALITY", "UNBOUNDED", {"solved": True, "attempts_left": True}, "FINISH"),
        ("OPTIMALITY", "STALLED", {"solved": True}, "RETURN_SOLUTION"),
        ("OPTIMALITY", "INFEASIBLE", {"movable": False, "attempts_left": True}, "FINISH"),
        ("OPTIMALITY", "STALLED", {"feasible": True}, "RESTART_METHOD"),
        ("OPTIMALITY", "STALLED", {"feasible": True, "setbacks": 2}, "GIVE_UP"),
        ("OPTIMALITY", "EVALUATION_ERROR", {"setbacks": 6}, "RESTORE"),
        ("OPTIMALITY", "STALLED", {"setbacks": 7, "attempts_left": True}, "NEXT_ATTEMPT"),
        ("OPTIMALITY", "ITERATION_LIMIT", {"attempts_left": True}, "NEXT_ATTEMPT"),
        ("RESTORATION", "RESTORED", {}, "RESTART_METHOD"),
        ("RESTORATION", "INFEASIBLE", {"better_start": True}, "RESTORE_FROM_BEST"),
        ("RESTORATION", "INFEASIBLE", {"better_start": True, "setbacks": 7}, "GIVE_UP"),
        ("RESTORATION", "INFEASIBLE", {"attempts_left": True}, "NEXT_ATTEMPT"),
        ("RESTORATION", "STALLED", {}, "GIVE_UP"),
        ("OPTIMALITY", "OUTGROWN", {"attempts_left": True}, "RESCALE"),
        ("RESTORATION", "OUTGROWN", {}, "RESCALE"),
        ("OPTIMALITY", "NO_INTERIOR", {"attempts_left": True}, "PERTURB"),
        ("OPTIMALITY", "HIDDEN", {"attempts_left": True}, "FINISH"),
    ],
)
def test_transitions(state, event, facts, expected):
    assert choose(State[state], Event[event], Situation(**facts)) is Transition[expected]


def situations(**facts):
    names = [f.name for f in fields(Situation) if f.type is bool and f.name not in facts]
    for *row, setbacks in product(*[[False, True]] * len(names), range(MOST_RESTORATIONS + 3)):
        yield Situation(**{"setbacks": setbacks} | dict(zip(names, row, strict=True)) | facts)


def taken(events, states=State, **facts):
    return {choose(*case) for case in product(states, events, situations(**facts))}


def test_success_of_restoration_never_ends_a_solve_as_a_failure():
    expected = {Transition.RESTART_METHOD, Transition.RETURN_SOLUTION}
    assert taken([Event.RESTORED], [State.RESTORATION]) == expected


def test_no_solution_is_claimed_before_its_curvature_is_checked():
    assert taken([Event.CONVERGED], may_be_saddle=True) == {Transition.CHECK_CURVATURE}
    assert Transition.RETURN_SOLUTION not in taken(Event, solved=False)


def test_a_solution_is_never_given_up():
    others = set(Event) - {Event.CONVERGED, Event.UNBOUNDED}
    assert taken(others, solved=True) == {Transition.RETURN_SOLUTION}


def test_an_event_that_ends_a_solve_has_a_status():
    """Restoration has no barrier, and only it can be restored."""
    impossible = {(State.RESTORATION, Event.NO_INTERIOR), (State.OPTIMALITY, Event.RESTORED)}
    for state, event in set(product(State, Event)) - impossible:
        if taken([event], [state]) & {Transition.FINISH, Transition.GIVE_UP}:
            assert event.status in Status


def test_a_method_that_stays_stuck_cannot_loop():
    ends = {Transition.FINISH, Transition.RETURN_SOLUTION, Transition.GIVE_UP}
    assert taken(STUCK, setbacks=MOST_RESTORATIONS + 1, attempts_left=False) == ends


def test_every_transition_can_be_taken():
    assert taken(Event) == set(Transition)


def test_the_manual_draws_every_state_event_and_transition():
    page = (ROOT / "docs/architecture.md").read_text()
    assert [
        part.name for kind in (State, Event, Transition) for part in kind if part.name not in page
    ] == []
