"""Joins a module of `template/` and the modules that it imports into one standalone script."""

import ast
from pathlib import Path

TEMPLATE_DIRECTORY = Path(__file__).parent / "template"


def bundle_script(main_module: str) -> str:
    """Return the template `main_module` as a script that contains what it imports relatively.

    Each module's docstring and imports must precede its other statements.
    """
    imports: dict[str, set[str]] = {}  # The names that follow each `from x import` or `import`.
    bodies: dict[Path, str] = {}

    def add_module(path: Path) -> str:
        """Add the module at `path` after those that it imports, and return its docstring."""
        source = path.read_text("utf-8")
        tree = ast.parse(source)
        body_start = 0
        for node in tree.body:
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            body_start = node.end_lineno
            if isinstance(node, ast.ImportFrom) and node.level:
                module_path = f"{node.module}".replace(".", "/") + ".py"
                if (dependency := path.parents[node.level - 1] / module_path) not in bodies:
                    add_module(dependency)
            else:
                prefix = f"from {node.module} " if isinstance(node, ast.ImportFrom) else ""
                imports.setdefault(prefix, set()).update(map(ast.unparse, node.names))
        bodies[path] = "\n".join(source.splitlines()[body_start:]).strip()
        return ast.get_docstring(tree) or ""

    docstring = add_module(TEMPLATE_DIRECTORY / f"{main_module}.py")
    lines = [f"import {name}" for name in sorted(imports.pop("", ()))]
    lines += [f"{prefix}import {', '.join(sorted(imports[prefix]))}" for prefix in sorted(imports)]
    return "\n\n\n".join([f'"""{docstring}\n"""\n\n' + "\n".join(lines), *bodies.values()]) + "\n"
