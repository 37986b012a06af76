"""What is measured, and the right answers."""

import re
from dataclasses import dataclass

# The trajectory problems, at sizes that take Ipopt seconds.
TRAJECTORIES = {
    "ROCKET": 12_800,
    "STEERING": 50_000,
    "CHAIN": 200_000,
    "BEAM": 5000,
    "OSCILLATOR": 100_000,
    "PREDATOR": 50_000,
    "MASSES": 5000,
    "CAR": 30_000,
    "SCENARIOS": 500,
}
# The PDE problems, likewise.
STATIONARY = {
    "UNDECLARED": 34,
    "CEILING": 30,
    "BUDGET": 34,
    "CHEAP": 34,
    "BOUNDARY": 401,
    "CONVECTION": 30,
    "STOKES": 160,
    "INVERSION": 120,
    "HELMHOLTZ": 500,
    "OBSTACLE": 42,
    "MESH": 300,
}
EVOLVING = {
    "HEAT": 36,
    "BURGERS": 400,
    "RADIATION": 300,
}
FIELD = TRAJECTORIES | STATIONARY | EVOLVING
# CasADi's set-up for Fatrop grows with the square of the stages, and would take hours at the sizes
# above. These have at most 5000 stages. Fatrop hangs on a longer PREDATOR.
FATROP_SIZES = dict.fromkeys(TRAJECTORIES, 5000) | {
    "PREDATOR": 100,
    "MASSES": 1000,
    "SCENARIOS": 25,
}
PROBLEMS = ("DTOC4", "DTOC5", "BRATU3D", "CONTROL3D", "CONTROL3DB", *FIELD)
# The power of the size with which a grid's unknowns grow. The others' grow with the size.
DIMENSIONS = dict.fromkeys(("BRATU3D", "CONTROL3D", "CONTROL3DB", *STATIONARY, "HEAT"), 3)
DIMENSIONS |= dict.fromkeys(("BOUNDARY", "STOKES", "INVERSION", "HELMHOLTZ", "MESH"), 2)
DIMENSIONS |= dict.fromkeys(("BURGERS", "RADIATION"), 2)

# The problems that are stated for each peer.
_FOR_TAO = ("DTOC4", "CONTROL3D", "CONTROL3DB")
PEERS = {
    "ipopt": PROBLEMS,
    "fatrop": tuple(TRAJECTORIES),
    "newton": ("BRATU3D",),
    "almm": _FOR_TAO,
    "pdipm": _FOR_TAO,
    "rol-sqp": _FOR_TAO[:2],  # it takes no bounds
    "rol-auglag": _FOR_TAO,
}

# Six digits, allowing for a reference that was itself rounded to six.
_AGREEMENT = 3e-6
# Five digits: a barrier leaves a gap at each bound, and these have bounds at every stage or node.
_FIELD_AGREEMENT = 1e-5

# The objective at the solution, or BRATU3D's largest value. Those of FIELD are Ipopt's.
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
    ("ROCKET", 400): -1.01283661,
    ("ROCKET", 12_800): -1.01283692,
    ("STEERING", 400): 0.554572414,
    ("STEERING", 50_000): 0.554570878,
    ("CHAIN", 400): 5.06862169,
    ("CHAIN", 200_000): 5.06848011,
    ("BEAM", 1000): 344.87614,
    ("BEAM", 5000): 344.876131,
    ("OSCILLATOR", 1000): 2.95905275,
    ("OSCILLATOR", 100_000): 2.95392996,
    ("PREDATOR", 500): 0.0772815374,
    ("PREDATOR", 50_000): 0.0799723664,
    ("MASSES", 100): 16.6455827,
    ("MASSES", 5000): 16.2315793,
    ("CAR", 300): 1.46641265,
    ("CAR", 30_000): 1.4594521,
    ("SCENARIOS", 10): 0.738976116,
    ("SCENARIOS", 500): 0.734495658,
    ("UNDECLARED", 12): 0.0263676431,
    ("UNDECLARED", 34): 0.0272477832,
    ("CEILING", 12): 0.0310761585,
    ("CEILING", 30): 0.0318603047,
    ("BUDGET", 12): 0.0277430734,
    ("BUDGET", 34): 0.0281356203,
    ("CHEAP", 12): 5.90231782e-06,
    ("CHEAP", 34): 9.56754276e-06,
    ("BOUNDARY", 41): 0.184072045,
    ("BOUNDARY", 401): 0.202908552,
    ("CONVECTION", 12): 5.75840502e-05,
    ("CONVECTION", 30): 5.51000208e-05,
    ("STOKES", 16): 0.0049339836,
    ("STOKES", 160): 0.0146620478,
    ("INVERSION", 24): 3.26367505e-06,
    ("INVERSION", 120): 3.21733838e-06,
    ("HELMHOLTZ", 30): 0.0034851758,
    ("HELMHOLTZ", 500): 0.00346685875,
    ("OBSTACLE", 12): 0.250734946,
    ("OBSTACLE", 42): 0.26734755,
    ("MESH", 24): 0.0274813266,
    ("MESH", 300): 0.027758055,
    ("HEAT", 12): 0.00334608096,
    ("HEAT", 36): 0.00358504409,
    ("BURGERS", 30): 0.0572304045,
    ("BURGERS", 400): 0.0660793265,
    ("RADIATION", 30): 0.00577990524,
    ("RADIATION", 300): 0.00524365322,
}

GROUPS = {
    "headline": "DTOC4:1000000 CONTROL3D:42 CONTROL3DB:34 BRATU3D:102",
    "more": "DTOC5:1000000 BRATU3D:30:ipopt,newton",
    "large": "CONTROL3D:102: CONTROL3DB:66: DTOC4:10000000: BRATU3D:217",
    "tao": "DTOC4:5000:almm,pdipm DTOC4:100000:pdipm CONTROL3D:22:almm,pdipm"
    " CONTROL3DB:22:almm,pdipm",
    "rol": "DTOC4:100000:rol-sqp,rol-auglag CONTROL3D:42:rol-sqp,rol-auglag"
    " CONTROL3DB:34:rol-auglag",
    "trajectory": " ".join(f"{name}:{size}" for name, size in TRAJECTORIES.items()),
    "stationary": " ".join(f"{name}:{size}" for name, size in STATIONARY.items()),
    "evolving": " ".join(f"{name}:{size}" for name, size in EVOLVING.items()),
    "field": " ".join(f"{name}:{size}" for name, size in FIELD.items()),
    "fatrop": " ".join(f"{name}:{size}:ipopt,fatrop" for name, size in FATROP_SIZES.items()),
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
        usual_cases = select("headline") + select("more") + select("field")
        return [next(case for case in usual_cases if case.problem == word.upper())]
    match = re.fullmatch(r"(\w+):(\d+)(?::([\w,-]*))?", word)
    if not match or match[1].upper() not in PROBLEMS or int(match[2]) < 3:
        raise ValueError(
            f"{word!r} is not a case. Give a group ({', '.join(GROUPS)}), a problem"
            f" ({', '.join(PROBLEMS)}), or PROBLEM:SIZE[:PEER,...] with a size of 3 or more"
        )
    problem = match[1].upper()
    usual = "newton" if problem == "BRATU3D" else "ipopt"
    peers = tuple(filter(None, (usual if match[3] is None else match[3].lower()).split(",")))
    for peer in peers:
        if problem not in PEERS.get(peer, ()):
            own = ", ".join(name for name, stated in PEERS.items() if problem in stated)
            raise ValueError(f"{problem} has no peer {peer!r}. Its peers are {own}")
    return [Case(problem, int(match[2]), peers)]


def agree(problem: str, answer: float, reference: float) -> bool:
    tolerance = _FIELD_AGREEMENT if problem in FIELD else _AGREEMENT
    return abs(answer - reference) <= tolerance * abs(reference)
