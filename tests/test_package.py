import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

import seeglab

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_environment_yml_is_in_step_with_pyproject():
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert python == "python" + PROJECT["requires-python"]
    assert pip["pip"] == [*PROJECT["dependencies"], "--editable ."]


def test_the_version_is_the_project_s():
    assert seeglab.__version__ == PROJECT["version"]


def test_no_public_name_loads_a_plotting_library():
    script = (
        "import sys, seeglab; "
        "[getattr(seeglab, name) for name in set(seeglab.__all__) - {'widgets'}]; "
        "print(*{'holoviews', 'bokeh', 'matplotlib', 'pyvista', 'vtk'} & set(sys.modules))"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert loaded.stdout.split() == []
