import os
import subprocess
import sys
import tomllib
import zipfile
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from helpers import ROOT


def test_the_wheel_runs_from_another_folder(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = wheel.namelist()
    for needed in ("tailsum/py.typed", "/kernels.cu", "/special.cu", "licenses/LICENSE"):
        assert any(name.endswith(needed) for name in names)
    code = (
        "import tailsum.cli as c, tailsum_backends as b; print(b.__file__);"
        "c.main(['examples']); c.main()"
    )
    said = subprocess.check_output(
        [sys.executable, "-c", code, "report", "examples/lognormal.toml", "--levels=0.999"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert said.startswith(str(tmp_path))
    assert "5,853" in said
    assert "<svg" in (tmp_path / "lognormal.html").read_text("utf-8")


@pytest.mark.parametrize("major", [12, 13])
def test_the_cuda_extras_bring_cudas_libraries(major):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    (cupy,) = map(Requirement, extras[f"cuda{major}"])
    assert cupy.name == f"cupy-cuda{major}x"
    # CuPy's wheels for both versions have the same extras, and one of them is installed.
    wheels = pytest.importorskip("cupy") and metadata.packages_distributions()["cupy"]
    brought = set()
    for needed in map(Requirement, metadata.requires(wheels[0])):
        if any(needed.marker and needed.marker.evaluate({"extra": name}) for name in cupy.extras):
            brought |= needed.extras
    assert {"nvrtc", "cufft", "cublas", "cudart"} <= brought
