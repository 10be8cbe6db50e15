"""scripts/package, around the binary under test."""

import hashlib
import json
import re
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest

from rig.process import DOORWARD, ROOT

CRATE = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
VERSION = CRATE["version"]
LICENSES = {"LICENSE", "THIRD-PARTY-LICENSES"}


def package(binary: Path, out: Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run([ROOT / "scripts/package", "--binary", binary, "--out", out], capture_output=True, text=True)


def elf(machine: int, *glibc: bytes) -> bytes:
    return (
        b"\x7fELF".ljust(18, b"\0")
        + machine.to_bytes(2, "little")
        + b"".join(b"\0GLIBC_" + version for version in glibc)
    )


def stub_packages(header: bytes, folder: Path) -> Path:
    """Packaging reads only a binary's header and the names of its glibc versions."""
    folder.mkdir(exist_ok=True)
    (folder / "binary").write_bytes(header)
    done = package(folder / "binary", folder / "dist")
    assert done.returncode == 0, done.stderr
    return folder / "dist"


def unpacked(path: Path) -> dict[str, bytes]:
    with tarfile.open(path) as tar:
        return {entry.name: file.read() for entry in tar if (file := tar.extractfile(entry))}


def test_each_documented_install_runs_the_demo_without_rust(tmp_path: Path) -> None:
    # Without its symbols, a debug build packs in half the time.
    subprocess.run(["strip", "-o", tmp_path / "doorward", DOORWARD], check=True)
    assert package(tmp_path / "doorward", tmp_path / "dist").returncode == 0
    printed = subprocess.check_output([sys.executable, ROOT / "packaging/smoke.py", tmp_path / "dist"], text=True)
    assert re.findall(r"(?m)^(\w+): [\d.]+ s$", printed) == ["uv", "pip", "npm", "Archive"]


@pytest.mark.parametrize(
    ("header", "target", "tag", "npm"),
    [
        (elf(62, b"2.2.5", b"2.34", b"2.9"), "x86_64-unknown-linux-gnu", "manylinux_2_34_x86_64", "linux-x64"),
        (elf(183, b"2.17", b"2.28"), "aarch64-unknown-linux-gnu", "manylinux_2_28_aarch64", "linux-arm64"),
        (b"\xcf\xfa\xed\xfe\x07\0\0\x01", "x86_64-apple-darwin", "macosx_11_0_x86_64", "darwin-x64"),
        (b"\xcf\xfa\xed\xfe\x0c\0\0\x01", "aarch64-apple-darwin", "macosx_11_0_arm64", "darwin-arm64"),
    ],
    ids=["linux-x64", "linux-arm64", "darwin-x64", "darwin-arm64"],
)
def test_each_package_holds_the_binary_under_its_platforms_name(
    header: bytes, target: str, tag: str, npm: str, tmp_path: Path
) -> None:
    dist = stub_packages(header, tmp_path)
    sums = {name: digest for digest, name in map(str.split, (dist / "SHA256SUMS").read_text().splitlines())}
    assert sums == {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in dist.glob("doorward-*")}
    assert len(sums) == 5

    with zipfile.ZipFile(dist / f"doorward-{VERSION}-py3-none-{tag}.whl") as wheel:
        assert wheel.read(f"doorward-{VERSION}.data/scripts/doorward") == header
        assert {Path(name).name for name in wheel.namelist()} >= LICENSES

    def binstall(key: str) -> str:
        fields = {"repo": "", "name": "doorward", "bin": "doorward", "version": VERSION, "target": target}
        return CRATE["metadata"]["binstall"][key].replace(" ", "").format(**fields)

    archive = unpacked(dist / Path(binstall("pkg-url")).name)
    assert archive[binstall("bin-dir")] == header
    assert {Path(name).name for name in archive} == {"doorward", *LICENSES}

    files = unpacked(dist / f"doorward-{npm}-{VERSION}.tgz")
    manifest = json.loads(files["package/package.json"])
    launcher = json.loads(unpacked(dist / f"doorward-{VERSION}.tgz")["package/package.json"])
    assert files["package/doorward"] == header
    assert manifest["os"] + manifest["cpu"] == npm.split("-")
    assert launcher["optionalDependencies"][manifest["name"]] == manifest["version"] == launcher["version"]
    assert "scripts" not in manifest | launcher


def test_the_sbom_and_the_notices_cover_what_is_linked_and_nothing_else(tmp_path: Path) -> None:
    dist = stub_packages(elf(62, b"2.28"), tmp_path)
    stem = f"doorward-{VERSION}-x86_64-unknown-linux-gnu"
    components = json.loads((dist / f"{stem}.cdx.json").read_text())["components"]
    names = {component["name"] for component in components}
    assert names >= {"hyper", "aws-lc-sys", "opentelemetry", "tempfile"}
    assert not names & {"doorward", "proptest", "serde_derive", "cc", "security-framework"}
    notices = unpacked(dist / f"{stem}.tar.gz")[f"{stem}/THIRD-PARTY-LICENSES"].decode()
    assert [
        component["name"]
        for component in components
        if f"\n{component['name']} {component['version']} (" not in notices
    ] == []


def test_the_same_binary_gives_the_same_packages(tmp_path: Path) -> None:
    first, second = (stub_packages(elf(62, b"2.28"), tmp_path / name) / "SHA256SUMS" for name in "ab")
    assert first.read_text() == second.read_text()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [(b"#!/bin/sh", "not an executable"), (elf(62), "not linked against glibc"), (None, "No such file")],
)
def test_a_wrong_binary_is_refused_before_anything_is_written(
    content: bytes | None, complaint: str, tmp_path: Path
) -> None:
    if content:
        (tmp_path / "binary").write_bytes(content)
    done = package(tmp_path / "binary", tmp_path / "dist")
    assert (done.returncode, (tmp_path / "dist").exists()) == (1, False)
    assert complaint in done.stderr


def test_no_page_sends_a_reader_to_a_name_that_is_not_ours() -> None:
    installer = r"npx|bunx|uvx|(npm|pnpm|pipx?|tool|cargo) (i|add|run|b?install)"
    fetch = re.compile(rf"\b({installer})( (?!--offline)-[\w-]+)* doorward\b")
    assert all(map(fetch.search, ["npx -y doorward demo", "uvx doorward", "cargo binstall doorward"]))
    pages = subprocess.check_output(["git", "ls-files", "*.md"], cwd=ROOT, text=True).split()
    assert [page for page in pages if fetch.search((ROOT / page).read_text())] == []
