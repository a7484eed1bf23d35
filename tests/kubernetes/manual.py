"""Runs the shell blocks of docs/kubernetes.md as they are written."""

import re
from pathlib import Path

from cluster import sh


class Manual:
    def __init__(self, path):
        sections = Path(path).read_text().split("\n## ")[1:]
        self.blocks = {
            (section.split("\n")[0], number): block
            for section in sections
            for number, block in enumerate(
                re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
            )
        }
        self.unused = set(self.blocks)

    def run(self, section, number=0, check=True):
        self.unused.discard((section, number))
        return sh(self.blocks[section, number], check)
