import ast
import subprocess
import sys
from pathlib import Path

import torch_erp as te
from tests import interface

PACKAGE = Path(te.__file__).parent
LAYERS = [
    ["functional"],
    ["data", "datasets"],
    ["steps"],
    ["decoders", "nn"],
    ["sweeps"],
    ["viz", "online"],
    ["cli", "sklearn", "__main__", "__init__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def level(part):
    """Modules with an underscore are helpers below everything; the package itself is on top."""
    return LEVEL.get(part, -1 if part.startswith("_") else len(LAYERS) - 1)


def test_imports_go_down_the_layers():
    upwards = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if name.partition(".")[0] == "torch_erp"
        and level([*name.split("."), "__init__"][1])
        > level(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    ]
    # A saved file names its steps by their public names, which only the package itself knows.
    assert set(upwards) <= {f"{Path('decoders', 'descriptions.py')} imports torch_erp"}


def test_the_kernels_import_only_torch():
    used = {
        name.partition(".")[0] for path in PACKAGE.glob("functional/*.py") for name in imports(path)
    }
    assert used - sys.stdlib_module_names == {"torch", "torch_erp"}


def test_fitting_loads_only_torch_and_numpy():
    program = (
        "import sys, torch_erp as te; te.ERPCCA().fit(te.simulate('errp', n_epochs=60));"
        "print(*{'mne', 'pandas', 'sklearn', 'scipy', 'matplotlib', 'rich'} & set(sys.modules))"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert loaded.stdout.split() == []


def test_the_interface_is_as_recorded():
    recorded, present = (
        set(interface.RECORD.read_text(encoding="utf-8").splitlines()),
        interface.lines(),
    )
    assert sorted(recorded - present) == [], "programs rely on these: they must stay"
    assert sorted(present - recorded) == [], "new for good? Run python -m tests.interface"


def test_type_checkers_see_every_export():
    declared = {name.rpartition(".")[2] for name in imports(PACKAGE / "__init__.py")}
    assert set(te.__all__) <= declared
