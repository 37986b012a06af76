"""Runs a solver on small CUTEst problems, and scores it beside the peers in reference.tsv."""

import argparse
import importlib.util
import json
import re
from pathlib import Path

from studies.scoring import profiles
from studies.scoring.common import add_jobs, add_options, mean_ratio, read_table
from studies.scoring.runner import VERDICTS, Case, Setup, run, verdict
from studies.scoring.solvers import SOLVERS

PEERS = {
    "ipopt": "Ipopt",
    "uno": "Uno",
    "trust-constr": "SciPy trust-constr",
    "ipopt-lbfgs": "Ipopt with L-BFGS",
}
Rows = dict[str, dict]


def _shard(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError("expected K/N with K below N, such as 0/2")
    return slice(int(match[1]), None, int(match[2]))


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"the seed {text!r} is not a whole number. Name problems before --units"
        )
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/study cutest", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", type=str.upper, help="problems to run (default: the whole --set)")
    add("--solver", choices=SOLVERS, default="ptr")
    add("--method", help="a ptr method or an Uno preset (default: the solver's)")
    add_options(parser)
    add("--set", choices=["all", "equality", "general"], default="all")
    add("--no-hessian", action="store_true", help="give first derivatives only")
    add(
        "--units",
        type=_seed,
        nargs="?",
        const=0,
        metavar="SEED",
        help="give each variable a random unit from 1e-6 to 1e6 (default seed: 0)",
    )
    add_jobs(parser)
    add("--shard", type=_shard, default="0/1", help="K/N: every Nth problem, from the Kth")
    add("--seconds", type=float, default=20, help="limit for one problem")
    add("--json", type=Path, help="write every result here")
    add("--read", type=Path, nargs="+", metavar="JSON", help="score earlier --json files instead")
    add("--profile", type=Path, metavar="PNG", help="draw performance profiles of evaluations")
    return parser


def solve_all(args: argparse.Namespace, reference: Rows) -> Rows:
    spelling = {name.upper(): name for name in reference}
    names = [spelling.get(name, name) for name in args.names]
    names = names or [name for name, row in reference.items() if args.set in ("all", row["set"])]
    names = names[args.shard]
    setup = Setup(
        args.solver, args.method, not args.no_hessian, dict(args.option), args.seconds, args.units
    )
    results = {}
    cases: list[Case] = [(name, ()) for name in names]
    for name, result in zip(names, run(cases, setup, args.jobs), strict=True):
        if args.units is not None:
            result["units"] = args.units
        result["verdict"] = verdict(result, float(reference.get(name, {}).get("best_f") or "nan"))
        results[name] = result
        if args.names or result["verdict"] != "solved":
            fields = (
                f"{k}={v:.8g}" if isinstance(v, float) else f"{k}={v}" for k, v in result.items()
            )
            print(name, *fields, flush=True)
    return results


def solved_counts(results: Rows, reference: Rows) -> profiles.Counts:
    counts = {"ours": {n: r["evaluations"] for n, r in results.items() if r["verdict"] == "solved"}}
    for peer in PEERS:
        counts[peer] = {
            n: int(reference[n][peer]) for n in results if reference.get(n, {}).get(peer)
        }
    return counts


def summarise(results: Rows, counts: profiles.Counts) -> None:
    if any("units" in result for result in results.values()):
        print("The variables were in other units. The peers' counts are for the original ones.")
    for peer in PEERS:
        theirs = counts[peer]
        if pairs := [
            (ours, theirs[name]) for name, ours in counts["ours"].items() if name in theirs
        ]:
            print(
                f"{peer} solves {len(theirs)};"
                f" evaluations, ours over theirs: {mean_ratio(pairs):.2f} (geometric mean)"
            )
    tally = [result["verdict"] for result in results.values()]
    print(f"of {len(tally)}:", ", ".join(f"{tally.count(kind)} {kind}" for kind in VERDICTS))


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    if args.option and args.solver != "ptr":
        parser.error("--option is for --solver ptr")
    if args.profile and not importlib.util.find_spec("matplotlib"):
        parser.error("--profile needs matplotlib: pip install matplotlib")
    for path in (args.json, args.profile):
        if path and not path.parent.is_dir():
            parser.error(f"cannot write {path}: there is no folder {path.parent}")
    reference = {row["name"]: row for row in read_table("reference.tsv")}
    results = {} if args.read else solve_all(args, reference)
    try:
        for path in args.read or []:
            results |= json.loads(path.read_text())
        counts = solved_counts(results, reference)
    except (OSError, ValueError, TypeError, KeyError) as error:
        parser.error(f"--read takes files that --json wrote ({type(error).__name__}: {error})")
    if args.json:
        args.json.write_text(json.dumps(results, indent=1))
    summarise(results, counts)
    if args.profile and results:
        peers = ["ipopt-lbfgs"] if args.no_hessian else ["ipopt", "uno", "trust-constr"]
        label = " ".join(filter(None, [args.solver, args.method]))
        curves = {label: counts["ours"]} | {PEERS[peer]: counts[peer] for peer in peers}
        profiles.draw(curves, len(results), args.profile)


if __name__ == "__main__":
    main()
