"""Installing outside the checkout, the ways a user would."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support.demo import DemoProcess, reach_setpoint, user_environment
from tests.support.needs import ROOT, require

pytestmark = pytest.mark.slow


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", *arguments], env=user_environment(), check=True, timeout=1800
    )


def wheel(folder):
    pip("wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    return next(folder.glob("dilutio-*.whl"))


def git_url(_):
    require(shutil.which("git") and (ROOT / ".git").exists(), "git and a clone")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_works_in_a_fresh_environment(tmp_path, source):
    environment = tmp_path / "environment"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    pip("--python", environment, "install", "--quiet", "--no-compile", source(tmp_path))

    with DemoProcess(tmp_path, "--speed", "3600", program=environment / "bin" / "dilutio") as demo:
        reach_setpoint(demo.http, 0.2)
        page = demo.http.get("/").raise_for_status().text
        assets = re.findall(r'<(?:script|link)[^>]* (?:src|href)="(?!data:)([^"]+)"', page)
        assert assets
        for asset in [*assets, "/docs"]:
            demo.http.get(asset).raise_for_status()
    shutil.rmtree(environment)


def test_systemd_accepts_the_unit(tmp_path):
    analyze = require(shutil.which("systemd-analyze"), "systemd-analyze")
    unit = tmp_path / "dilutio.service"
    text = (ROOT / "deploy" / unit.name).read_text(encoding="utf-8")
    unit.write_text(text.replace("/opt/dilutio", sys.prefix), encoding="utf-8")
    result = subprocess.run([analyze, "verify", unit], capture_output=True, text=True, check=False)
    assert result.returncode == 0
    assert unit.name not in result.stdout + result.stderr
