"""Prints pip constraints that hold each dependency at its lowest declared version: `python .ci/lowest.py TORCH`.

TORCH is "lowest", or "pinned" for the version in constraints.txt, since another torch is a download of several GB.
"""

import itertools
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main(torch: str) -> None:
    if torch not in ("lowest", "pinned"):
        sys.exit(f'TORCH is "{torch}". It must be "lowest" or "pinned".')
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [extra for name, extra in project["optional-dependencies"].items() if name not in ("test", "dev")]
    for requirement in itertools.chain(project["dependencies"], *extras):
        bound = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
        if bound is None:
            sys.exit(f"pyproject.toml: {requirement} needs a lower bound.")
        if bound[1] == "torch" and torch == "pinned":
            print((ROOT / "constraints.txt").read_text(encoding="utf-8").strip())
            print("torch stays at the version in constraints.txt. TORCH=lowest tests its bound too.", file=sys.stderr)
        else:
            print(f"{bound[1]}=={bound[2]}")


if __name__ == "__main__":
    main(*sys.argv[1:])
