"""Bringing a checkpoint's manifest from an older format version to the current one."""

from typing import Any

Manifest = dict[str, Any]

# Version 1 kept most of a method's scalars in one section. Version 2 has one for each ingredient.
_SECTIONS = {
    "course": "supervisor",
    "endings": "termination",
    "watch": "watchdog",
    "centring": "barrier_update",
    "penalty_rule": "penalty",
}
_FIELDS = {
    "scales.violation": "feasibility.largest",
    "record.misfit": "record.violation",
    "supervisor.restorations": "supervisor.setbacks",
    "supervisor.entry_misfit": "supervisor.entry_violation",
    "supervisor.least_misfit": "supervisor.least_violation",
    "penalty.penalty": "penalty.previous",
    "basis.may_change": "basis_change.may_change",
    "basis.ratios": "basis_change.ratios",
    "method.step": "iterate.step",
    "method.idle": "stagnation.idle",
    "method.radius": "radius.value",
    "method.growth": "radius.growth",
    "method.steady": "radius.steady",
    "method.holding": "relaxation.active",
    "method.multipliers": "relaxation.multipliers",
    "method.recent": "nonmonotone.recent",
    "method.recent_mu": "safeguard.mu",
    "method.reach": "safeguard.reach",
    "method.shift": "inertia_correction.shift",
    "method.trusting": "interior.safeguarded",
    "method.entries": "filter.entries",
    **{f"method.{name}": f"auglag.{name}" for name in ("omega", "eta", "inner")},
    **{f"method.{name}": f"restoration.{name}" for name in ("mark", "age")},
}


def _from_version_1(manifest: Manifest) -> Manifest:
    values = {_SECTIONS.get(name, name): part for name, part in manifest["values"].items()}
    penalty = "penalty.value" if "penalty" in values else "augmented_lagrangian.penalty"
    for old, new in (_FIELDS | {"method.penalty": penalty}).items():
        (section, name), (target, key) = old.split("."), new.split(".")
        if name in values.get(section, {}):
            values.setdefault(target, {})[key] = values[section].pop(name)
    # It had no typical sizes. Its phase goes on in the scaling that it began in.
    values.setdefault("supervisor", {})["sized"] = False
    identity = manifest["identity"] | {"preset": "default", "size_switches": "default"}
    return manifest | {"version": 2, "identity": identity, "values": values}


_STEPS = {1: _from_version_1}


def migrate(manifest: Manifest) -> Manifest:
    """For a manifest whose checksum holds. The vectors' file needs no change."""
    while manifest["version"] in _STEPS:
        manifest = _STEPS[manifest["version"]](manifest)
    return manifest
