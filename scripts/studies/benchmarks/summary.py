"""A benchmark's cases in a few lines for each peer."""

from collections.abc import Iterator, Sequence
from statistics import geometric_mean

from studies.benchmarks.worker import Record


def solved(run: Record) -> bool:
    return run["verdict"] in ("right", "agrees", "unchecked")


def lines(results: Sequence[Record], limit: float) -> Iterator[str]:
    """Neither side gains by failing: ptr is charged the time limit, and a peer loses the case."""
    cases = {f"{result['problem']}:{result['size']}": result["solvers"] for result in results}
    yield f"ptr solves {sum(solved(runs['ptr']) for runs in cases.values())} of {len(cases)}."
    if not all(solved(runs["ptr"]) for runs in cases.values()):
        yield f"  Each of its failures counts as the time limit, {limit:g} s."
    for peer in dict.fromkeys(name for runs in cases.values() for name in runs if name != "ptr"):
        pairs = {case: (runs["ptr"], runs[peer]) for case, runs in cases.items() if peer in runs}
        yield from _beside(peer, pairs, limit)


def _beside(peer: str, pairs: dict[str, tuple[Record, Record]], limit: float) -> Iterator[str]:
    failed = [case for case, (_, theirs) in pairs.items() if not solved(theirs)]
    left_out = f" Its ratios leave out {', '.join(failed)}." if failed else ""
    yield f"{peer} solves {len(pairs) - len(failed)} of {len(pairs)}.{left_out}"
    times, memories = {}, {}
    for case, (ours, theirs) in pairs.items():
        if case in failed:
            continue
        times[case] = theirs["seconds"] / (ours["seconds"] if solved(ours) else limit)
        if solved(ours) and min(run.get("added_memory_mb", 0) for run in (ours, theirs)) > 0:
            memories[case] = theirs["added_memory_mb"] / ours["added_memory_mb"]
    for what, ratios in (("time", times), ("MB added", memories)):
        if ratios:
            worst = min(ratios, key=ratios.__getitem__)
            yield (
                f"  {what} / ptr: geometric mean {geometric_mean(ratios.values()):.3g},"
                f" worst {ratios[worst]:.3g} ({worst})"
            )
