"""Imports point one way, as docs/architecture.md lists them."""

import ast
import re

from tests.support import ROOT


def test_each_module_imports_only_from_layers_below():
    table = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE
    )
    depth = {
        name: row for row, names in enumerate(table) for name in re.findall(r"`(\w+)/?`", names)
    }
    depth |= {"__init__": -1, "__main__": -1, "version": len(table)}
    for path in (ROOT / "mpgrecon").rglob("*.py"):
        parts = path.relative_to(ROOT / "mpgrecon").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in (
                    [node.module.split(".")[0]]
                    if node.module
                    else [name.name for name in node.names]
                ):
                    assert depth[target] >= depth[parts[0]], f"{path} imports {target}"
