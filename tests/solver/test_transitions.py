"""The supervisor's state machine, without any problem."""

from dataclasses import fields
from itertools import product

import pytest

from launcher import ROOT
from ptr.solver.transitions import Event, Situation, State, Transition, choose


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
    ],
)
def test_transitions(state, event, facts, expected):
    assert choose(State[state], Event[event], Situation(**facts)) is Transition[expected]


def test_success_of_restoration_never_ends_a_solve_as_a_failure():
    names = [fact.name for fact in fields(Situation) if fact.type is bool]
    situations = (dict(zip(names, row, strict=True)) for row in product([0, 1], repeat=len(names)))
    taken = {choose(State.RESTORATION, Event.RESTORED, Situation(**s)) for s in situations}
    assert taken == {Transition.RESTART_METHOD, Transition.RETURN_SOLUTION}


def test_the_manual_draws_every_state_event_and_transition():
    page = (ROOT / "docs/architecture.md").read_text()
    assert [
        part.name for kind in (State, Event, Transition) for part in kind if part.name not in page
    ] == []
