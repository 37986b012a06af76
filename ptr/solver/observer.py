"""What happens between iterations: the monitor, the callback, limits and checkpoints."""

from collections.abc import Callable

from petsc4py import PETSc

from ptr.runtime.limits import ENDS
from ptr.runtime.progress import HEADING, Progress
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.status import Status
from ptr.runtime.vectors import anywhere
from ptr.solver import restart
from ptr.solver.supervisor import Supervisor

Callback = Callable[[Progress, PETSc.Vec], object]


class Observer:
    def __init__(self, run: Run, callback: Callback | None) -> None:
        """Collective. Only some ranks may have a callback, which then runs there."""
        self._run, self._callback = run, callback
        self._calls_back = anywhere(run.comm, callback is not None)
        self.history: list[Progress] = []
        self._saved_at, self._saved_iteration, self._headed = 0.0, -1, False

    def __call__(self, supervisor: Supervisor) -> Status | None:
        """Collective. The clock and signals differ between ranks, so all take the largest."""
        run, options, progress = self._run, self._run.options, self._record(supervisor)
        end = None
        if self._calls_back:
            problem, x = supervisor.user.problem, supervisor.phase.point.x
            with Owner() as owner:
                x = owner.keep(problem._exported(x)) if problem._reordered else x
                with run.team.together():
                    # A front end's callback may name the status. Any other true answer interrupts.
                    if self._callback is not None and (answer := self._callback(progress, x)):
                        end = next((e for e in ENDS if e is answer), Status.INTERRUPTED)
        status, seconds = run.limits.between_iterations(end)
        if options.checkpoint and seconds - self._saved_at >= options.checkpoint_interval:
            self.save(supervisor)
            self._saved_at = seconds
        return status

    def _record(self, supervisor: Supervisor) -> Progress:
        run, verdict, method = self._run, supervisor.verdict, supervisor.phase.method
        progress = Progress(
            iteration=supervisor.iteration,
            method=supervisor.phase.attempt.method,
            objective=supervisor.user.problem._sense * verdict.objective,
            constraint_violation=verdict.max_violation,
            optimality=verdict.optimality,
            step=float(method.current.step),
            radius=float(method.radius.value),
            function_evaluations=run.counts["functions"],
            cg_iterations=run.counts["cg"],
            seconds=run.comm.bcast(run.seconds),
        )
        if not self.history or self.history[-1].iteration < progress.iteration:
            self.history.append(progress)
        if run.options.monitor:
            run.say(progress.line() if self._headed else f"{HEADING}\n{progress.line()}")
            self._headed = True
        return progress

    def restart(self, supervisor: Supervisor) -> None:
        """Loads the checkpoint that the options name."""
        self.history = restart.load(supervisor)

    def save(self, supervisor: Supervisor) -> None:
        """A failure must not cost the user the solve, so it becomes a note."""
        if supervisor.resumable and self._saved_iteration != supervisor.iteration:
            try:
                restart.save(supervisor, self.history)
            except OSError as error:
                self._run.note(f"a checkpoint was not written, and any earlier one stays: {error}")
            self._saved_iteration = supervisor.iteration
