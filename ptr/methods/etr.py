"""Lalee, Nocedal and Plantenga's Algorithm ETR: the constants of section 4.9.

Its choices that are options are in `ptr.runtime.options.PRESETS`.
"""

from ptr.methods.base import Standing
from ptr.methods.byrd_omojokun import ByrdOmojokun
from ptr.steps.composite.accuracy import Accuracy
from ptr.steps.composite.step import ZETA, Step


class Etr(ByrdOmojokun):
    acceptance = 0.1
    memory = 0
    patience = 1000

    def _correct(self, step: Step) -> bool:
        """Section 4.7."""
        maratos = step.normal <= min(0.8 * ZETA * self.state.radius, 0.1 * step.tangential)
        if maratos:
            self._steps.correct(self.trial.c)
        return maratos

    def _accuracy(self, standing: Standing) -> Accuracy:
        violation = max(self.point.violation, 1e-8)
        return Accuracy(min(0.5, max(1e-8, 1e-2 * min(1, violation)) / violation), 1e-2, 1e-6)
