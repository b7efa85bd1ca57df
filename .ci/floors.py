"""Print the oldest version that pyproject.toml allows of each library, as pip constraints, but for those named."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines]
for requirement in project["dependencies"] + extras:
    floor = re.match(r"([\w-]+)[^>]*>=([\d.]+)", requirement)
    if floor and floor[1] not in sys.argv[1:]:
        print(f"{floor[1]}=={floor[2]}")
