"""What the scoring scripts share: tables, ptr's options and means."""

import argparse
import csv
import math
from collections.abc import Sequence
from pathlib import Path


def read_table(name: str) -> list[dict[str, str]]:
    with Path(__file__).with_name(name).open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        *("-o", "--option"),
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of ptr's options; may be repeated",
    )


def add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=_positive,
        default=1,
        metavar="N",
        help="problems to run at a time. The time limit is wall time, so give each a core",
    )


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    return name, value if equals else "true"


def mean_ratio(pairs: Sequence[tuple[int, int]]) -> float:
    """The geometric mean of the first count over the second."""
    logs = [math.log(max(1, ours) / max(1, theirs)) for ours, theirs in pairs]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan
