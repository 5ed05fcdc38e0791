"""Build hook: put the notebooks in the wheel. An editable install reads them from the checkout."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PackageCourse(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if self.target_name != "wheel" or version == "editable":
            return
        for folder in ("lectures", "exercises"):
            for path in Path(self.root, folder).glob("*.ipynb"):
                build_data["force_include"][str(path)] = (
                    f"symcat/course/notebooks/{folder}/{path.name}"
                )
