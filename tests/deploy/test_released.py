"""The example values of version 0.1.0 install, and mean what they meant.

Beside each one in tests/released/helm is the config that that version's chart made of it, and defaults.yaml is that
chart's values.yaml.
"""

import shutil
import tomllib
from pathlib import Path

import pytest
import yaml

from chart import CHART, Pod, Release, merged, values
from rig.process import DOORWARD, ROOT, Process
from stack import Json

FOLDER = ROOT / "tests/released/helm"
EXISTING = {
    ("Secret", "signing"): {"new": "n" * 32, "old": "o" * 32},
    ("Secret", "upstream"): {"key": "k"},
    ("ConfigMap", "more"): {},
}


def release(name: str, *changes: Json) -> Release:
    given = yaml.safe_load((FOLDER / f"{name}.yaml").read_text())
    return Release(merged(values() if "config" not in given else {"image": values()["image"]}, given, *changes))


@pytest.mark.parametrize("name", ["auth0", "privy", "workos", "everything"])
def test_the_chart_sets_every_key_as_it_did(name: str) -> None:
    today = release(name).config
    assert merged(today, tomllib.loads((FOLDER / f"{name}.toml").read_text())) == today


@pytest.mark.parametrize("name", ["auth0", "privy", "workos", "everything"])
def test_the_gateway_takes_the_config(name: str, tmp_path: Path) -> None:
    rendered = release(name, {"caBundle": {"existingConfigMap": ""}})
    pod = Pod(tmp_path, {}, EXISTING)
    pod.apply(rendered, rendered.get("Pod", "doorward-test-config")["spec"])
    # These configs name real providers.
    pod.args.remove("--live")
    with Process([DOORWARD, *pod.args], tmp_path / "check", pod.env) as process:
        assert process.child.wait(60) == 0, process.stderr.read_text()


def test_an_upgrade_with_reuse_values_gets_the_new_defaults(tmp_path: Path) -> None:
    """With that flag, Helm puts the installed chart's defaults in the place of the new chart's."""
    folder = shutil.copytree(CHART, tmp_path / "doorward")
    shutil.copy(FOLDER / "defaults.yaml", folder / "values.yaml")
    given = values(yaml.safe_load((FOLDER / "everything.yaml").read_text()))
    assert Release(given, folder=folder).objects == Release(given).objects
