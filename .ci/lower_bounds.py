"""Print pyproject.toml's requirements, and the reader's extras, pinned to their lower bounds."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["pandas"] + extras["calendars"]:
    print(requirement.replace(">=", "=="))
