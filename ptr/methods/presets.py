"""Each method's name stands for a loop and the settings of its ingredients.

Settings that are also options are in `ptr.runtime.options`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from ptr.globalisation.line_search import LineSearchSettings
from ptr.globalisation.watchdog import WatchdogSettings
from ptr.methods.auglag import Auglag, AuglagSettings
from ptr.methods.byrd_omojokun import TrustRegionSettings
from ptr.methods.filter_auglag import FilterAuglag, FilterAuglagSettings
from ptr.methods.interior import Interior, InteriorSettings
from ptr.methods.restoration import Restoration, RestorationSettings
from ptr.methods.sqp import Sqp, SqpSettings
from ptr.methods.vardi import Vardi, VardiSettings

RESTORATION = "restoration"
_PERTURBED_PATIENCE = 200
_PAPERS_PATIENCE = 1000  # the papers stop at a limit on evaluations, and never hand over


@dataclass(frozen=True)
class Preset:
    """Attributes:
    loop, settings: A subclass of `Method`, and the last argument of its constructor.
    patience: Iterations that it may take without getting nearer to feasibility, before
        restoration takes over.
    damped: Whether BFGS damps a pair of negative curvature, and takes its scale from the first
        pair. Otherwise it skips such a pair, which freezes it on nonconvex problems.
    """

    loop: Any
    settings: Any
    patience: float = 40
    damped: bool = True


_MONOTONE = TrustRegionSettings(memory=0, cautious_growth=False)
_ETR = SqpSettings(
    trust_region=replace(_MONOTONE, acceptance=0.1, eager_correction=False),
    watchdog=WatchdogSettings(steps=0),
    relaxation=False,
    forcing_terms=False,
    step_multipliers=False,
    gauss_newton_start=False,
)
_KNITRO_DIRECT = InteriorSettings(
    line_search=LineSearchSettings(
        backtracks=3, dominance=False, eager_correction=False, refinement=False
    ),
    trust_region=_MONOTONE,
    relaxation=False,
    theta=1.0,
    falling_penalty=False,
    separate_dual_steps=False,
    adaptive_boundary=False,
    kept_radius=0.0,
    lookahead=0,
    gauss_newton_start=False,
)
_LANCELOT = AuglagSettings(inner_limit=math.inf, slack_reset=False, cautious_growth=False)
_NIU_YUAN = FilterAuglagSettings(passes=1, guarded_updates=False)
_VARDI = VardiSettings(acceptance=0.0, least_squares=False, patient_x_test=False)

DEFAULT = {
    "sqp": Preset(Sqp, SqpSettings()),
    "etr": Preset(Sqp, _ETR, _PAPERS_PATIENCE),
    "interior": Preset(Interior, InteriorSettings()),
    "interior-cg": Preset(Interior, InteriorSettings(line_search=None)),
    # The violation may rise for the whole of a subproblem.
    "auglag": Preset(Auglag, AuglagSettings(), patience=2 * AuglagSettings.inner_limit),
    "filter-auglag": Preset(FilterAuglag, FilterAuglagSettings(), patience=100),
    "vardi": Preset(Vardi, VardiSettings()),
    RESTORATION: Preset(Restoration, RestorationSettings(), patience=math.inf),
}
PUBLISHED = {
    "sqp": DEFAULT["etr"],
    "interior": Preset(Interior, _KNITRO_DIRECT, _PAPERS_PATIENCE, damped=False),
    "interior-cg": Preset(
        Interior, replace(_KNITRO_DIRECT, line_search=None), _PAPERS_PATIENCE, damped=False
    ),
    "auglag": Preset(Auglag, _LANCELOT, _PAPERS_PATIENCE),
    "filter-auglag": Preset(FilterAuglag, _NIU_YUAN, _PAPERS_PATIENCE),
    "vardi": Preset(Vardi, _VARDI, _PAPERS_PATIENCE, damped=False),
}


def preset(method: str, choice: str, *, perturbed: bool = False) -> Preset:
    """`choice` is a value of the option `preset`."""
    chosen = (DEFAULT | PUBLISHED if choice == "published" else DEFAULT)[method]
    if perturbed and chosen.loop is Interior:
        # The violation falls only as fast as mu does.
        return replace(
            chosen, settings=replace(chosen.settings, perturbed=True), patience=_PERTURBED_PATIENCE
        )
    return chosen
