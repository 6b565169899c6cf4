"""Prints pip constraints that hold each dependency of the package and its users' extras to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [each for extra in ("plot", "cluster", "formats") for each in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    if bound := re.fullmatch(r"([\w-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}.*")
