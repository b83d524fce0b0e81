"""Print requirements for testing with each library at its lower bound in pyproject.toml."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["mpich"]:
    name, bound = requirement.split(">=")
    print(f"{name}=={bound}")
print(*(tool for tool in extras["dev"] if tool.startswith(("pytest", "hypothesis"))), sep="\n")
