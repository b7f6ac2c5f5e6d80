"""Imports point one way, as docs/architecture.md lists them."""

import ast
import re
from importlib.util import resolve_name

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "mpgrecon"
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in PACKAGE.rglob("*.py")
}
TABLE = re.search(r"\| Layer \|.*?\n\n", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[0]
LAYERS = [
    re.findall(r"`([\w/]+?)/?`", row) for row in re.findall(r"^\| (`.*?) \|", TABLE, re.MULTILINE)
]


def imports(module, source):
    """The absolute name of all that a module imports, however it spells it."""
    package = module.rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def depth(name):
    """The row of the longest entry that holds a name. The package's own names are above all."""
    path = name.removeprefix("mpgrecon.").replace(".", "/") + "/"
    rows = [
        (len(entry), row)
        for row, entries in enumerate(LAYERS)
        for entry in entries
        if path.startswith(f"{entry}/")
    ]
    return max(rows)[1] if rows else -1


def upward(module, source):
    ours = [name for name in imports(module, source) if name.split(".")[0] == "mpgrecon"]
    return [name for name in ours if depth(name) < depth(module)]


def test_each_module_imports_only_from_layers_below():
    assert {name for name in SOURCES if depth(name) < 0} == {
        "mpgrecon.__init__",
        "mpgrecon.__main__",
        "mpgrecon.compat.__init__",
    }
    assert {
        name: found for name, source in SOURCES.items() if (found := upward(name, source))
    } == {}


@pytest.mark.parametrize(
    "source",
    [
        "from ..jobs import plan",
        "from .. import jobs",
        "import mpgrecon.jobs.plan",
        "import mpgrecon",
        "from mpgrecon import reconstruct",
        "def late():\n    from mpgrecon.io.scans import ScanFile",
    ],
)
def test_an_upward_import_is_seen_in_any_spelling(source):
    assert upward("mpgrecon.solvers.admm", source)
    assert not upward("mpgrecon.solvers.admm", "from mpgrecon.grid import Grid; import numpy")


def test_only_the_formats_know_hdf5():
    users = {
        module.removeprefix("mpgrecon.")
        for module, source in SOURCES.items()
        if any(
            re.match(r"h5py\b|mpgrecon\.io\.(scans\.)?hdf5", name)
            for name in imports(module, source)
        )
    }
    assert {name.split(".")[0] for name in users} == {"io", "compat"}
    above_readers = "api file reader overrides header_geometry angles summary"
    assert not users & {f"io.scans.{name}" for name in above_readers.split()}


def test_kernels_are_called_by_keyword():
    calls = [
        (module, node.func.attr, len(node.args))
        for module, source in SOURCES.items()
        for node in ast.walk(ast.parse(source))
        if module != "mpgrecon.refinement.network"  # ONNX Runtime has a `run` of its own
        and isinstance(node, ast.Call)
        and getattr(node.func, "attr", "") in ("run", "launch")
        and node.args
    ]
    assert [module for module, name, _ in calls if name == "run"] == ["mpgrecon.backend.base"]
    assert {count for _, name, count in calls if name == "launch"} == {1}


def test_only_its_own_module_knows_pytorch():
    def users(pattern):
        return [
            m for m, text in SOURCES.items() if any(re.match(pattern, n) for n in imports(m, text))
        ]

    assert users(r"torch\b") == ["mpgrecon.torch"]
    assert users(r"mpgrecon\.torch\b") == []


def test_operators_come_from_the_one_factory():
    builders = [
        name
        for name, text in SOURCES.items()
        if re.search(r"(?<!class )\b(Projector|OrbitOperator|Staged)\(", text)
    ]
    assert sorted(builders) == ["mpgrecon.projector.factory", "mpgrecon.projector.operator"]
