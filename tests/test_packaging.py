import os
import subprocess
import sys
import zipfile

from helpers import ROOT


def test_the_wheel_runs_from_another_folder(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = wheel.namelist()
    for needed in ("tailsum/py.typed", "/kernels.cu", "/special.cu", "licenses/LICENSE"):
        assert any(name.endswith(needed) for name in names)
    code = "import tailsum.cli, tailsum_backends as b; print(b.__file__); tailsum.cli.main()"
    said = subprocess.check_output(
        [sys.executable, "-c", code, "run", ROOT / "examples/lognormal.toml"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert said.startswith(str(tmp_path))
    assert "5853.06" in said
