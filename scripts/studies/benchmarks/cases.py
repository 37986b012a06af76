"""What is measured, and the right answers."""

import re
from dataclasses import dataclass

PROBLEMS = ("DTOC4", "DTOC5", "BRATU3D", "CONTROL3D", "CONTROL3DB")
PEERS = ("ipopt", "newton", "almm", "pdipm")

# The objective at the solution, or BRATU3D's largest value.
ANSWERS = {
    ("DTOC4", 5000): 2.8685382,
    ("DTOC4", 10**6): 2.8669604,
    ("DTOC5", 5000): 1.5351115,
    ("DTOC5", 10**6): 1.5351516,
    ("BRATU3D", 30): 0.560432,
    ("BRATU3D", 102): 0.562886,
    ("BRATU3D", 217): 0.563091,
    ("CONTROL3D", 42): 0.02730358,
    ("CONTROL3D", 102): 0.02741849,
    ("CONTROL3DB", 34): 0.0286969,
}

GROUPS = {
    "headline": "DTOC4:1000000 CONTROL3D:42 CONTROL3DB:34 BRATU3D:102",
    "more": "DTOC5:1000000 BRATU3D:30:ipopt,newton",
    "large": "CONTROL3D:102: CONTROL3DB:66: DTOC4:10000000: BRATU3D:217",
    "tao": "DTOC4:5000:almm,pdipm DTOC4:100000:pdipm CONTROL3D:22:almm,pdipm"
    " CONTROL3DB:22:almm,pdipm",
    "quick": "DTOC4:5000 DTOC5:5000 BRATU3D:12:ipopt,newton CONTROL3D:10 CONTROL3DB:10",
}


@dataclass(frozen=True)
class Case:
    problem: str
    size: int
    peers: tuple[str, ...] = ()


def select(word: str) -> list[Case]:
    """A group, a problem at its usual size, or PROBLEM:SIZE[:PEER,...]."""
    if word.lower() in GROUPS:
        return [case for part in GROUPS[word.lower()].split() for case in select(part)]
    if word.upper() in PROBLEMS:
        return [next(c for c in select("headline") + select("more") if c.problem == word.upper())]
    match = re.fullmatch(r"(\w+):(\d+)(?::([\w,]*))?", word)
    if not match or match[1].upper() not in PROBLEMS or int(match[2]) < 3:
        raise ValueError(
            f"{word!r} is not a case. Give a group ({', '.join(GROUPS)}), a problem"
            f" ({', '.join(PROBLEMS)}), or PROBLEM:SIZE[:PEER,...] with a size of 3 or more"
        )
    problem = match[1].upper()
    usual = "newton" if problem == "BRATU3D" else "ipopt"
    peers = tuple(filter(None, (usual if match[3] is None else match[3].lower()).split(",")))
    for peer in peers:
        if peer not in PEERS or (peer == "newton" and problem != "BRATU3D"):
            raise ValueError(f"{problem} has no peer {peer!r}. The peers are {', '.join(PEERS)}")
    return [Case(problem, int(match[2]), peers)]


def agree(answer: float, reference: float) -> bool:
    """Six digits, allowing for a reference that was itself rounded to six."""
    return abs(answer - reference) <= 3e-6 * abs(reference)
