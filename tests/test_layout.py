"""Checks that imports follow the order of the architecture's layers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAX_LOOSE_MODULES = 10

# The subpackages of each package, from the lowest layer. A layer may import only those before it.
LAYERS = {
    "": "base hw gen boards live sim api cli",
    "hw": "datapath stages core video raw box",
    "gen": "native ir formulas formats lower bound fit compiler emit video raw box driver",
    "boards": "families tops targets flow",
    "sim": "workers images run raw measure external testbench report",
}
TOP_PACKAGES = LAYERS[""].split()
SOURCES = [
    path.relative_to(ROOT) for top in TOP_PACKAGES for path in sorted((ROOT / top).rglob("*.py"))
]


def get_module_parts(file):
    return file.parent.parts if file.stem == "__init__" else file.with_suffix("").parts


MODULES = set(map(get_module_parts, SOURCES))


def iter_imported_modules(file):
    """Yield the lutloom modules that `file` imports, including imports inside functions."""
    for node in ast.walk(ast.parse((ROOT / file).read_text())):
        if isinstance(node, ast.Import):
            assert all(alias.name.split(".")[0] != "lutloom" for alias in node.names), file
        elif isinstance(node, ast.ImportFrom) and not node.level:
            assert node.module.split(".")[0] != "lutloom", f"{file}: imports are relative"
        elif isinstance(node, ast.ImportFrom):
            base = (*file.parts[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                yield (*base, alias.name) if (*base, alias.name) in MODULES else base


IMPORTS = {get_module_parts(file): set(iter_imported_modules(file)) for file in SOURCES}


@pytest.mark.parametrize("directory", LAYERS)
def test_a_layer_imports_only_those_below_it(directory):
    prefix, order = tuple(directory.split()), LAYERS[directory].split()

    def get_layer_index(module):
        inside = module[: len(prefix)] == prefix and len(module) > len(prefix)
        return order.index(module[len(prefix)]) if inside else None

    upward = [
        f"{'/'.join(module)} imports {'/'.join(other)}"
        for module, others in IMPORTS.items()
        for other in others
        if None not in (get_layer_index(module), get_layer_index(other))
        and get_layer_index(other) > get_layer_index(module)
    ]
    assert upward == []


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= MODULES


def test_only_the_command_line_imports_the_root():
    assert [
        module for module, others in IMPORTS.items() if () in others and module[0] != "cli"
    ] == []


def test_hw_imports_no_other_package():
    used = {other[0] for module, others in IMPORTS.items() if module[0] == "hw" for other in others}
    assert used == {"hw"}


def test_packages_have_few_top_level_modules():
    assert {path.name for path in ROOT.glob("*.py")} == {"__init__.py", "__main__.py", "setup.py"}
    for directory in "gen", "hw", "sim", "boards":
        assert len(list((ROOT / directory).glob("*.py"))) <= MAX_LOOSE_MODULES


def test_the_architecture_page_names_every_directory():
    page = (ROOT / "docs/architecture.md").read_text()
    directories = [
        f"{directory}/{name}/".lstrip("/")
        for directory in LAYERS
        for name in LAYERS[directory].split()
    ]
    assert [directory for directory in directories if f"`{directory}" not in page] == []
