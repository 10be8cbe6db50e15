"""Usage: pack.py BINARY FOLDER. Wraps a built binary as a wheel, two npm packages and an archive.

Nothing is compiled here, so each package holds the very bytes of BINARY.
"""

import base64
import gzip
import hashlib
import io
import json
import re
import stat
import sys
import tarfile
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import crates
from crates import ROOT

CRATE = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
VERSION: str = CRATE["version"]
# Every file has this time, so that the same binary gives the same packages. Zip has none before 1980.
TIMESTAMP = 315532800
README = f"""# Doorward

{CRATE["description"]}. This package holds the compiled program.

`doorward demo` shows it at work, and `doorward init` writes a config for your own server.
"""


@dataclass(frozen=True)
class Platform:
    target: str
    # As Node names them.
    os: str
    cpu: str
    # The wheel's name for the processor.
    machine: str

    @property
    def npm_name(self) -> str:
        return f"@doorward/{self.os}-{self.cpu}"


# By the magic number and the processor's number in the executable's header.
PLATFORMS = {
    (b"\x7fELF", 62): Platform("x86_64-unknown-linux-gnu", "linux", "x64", "x86_64"),
    (b"\x7fELF", 183): Platform("aarch64-unknown-linux-gnu", "linux", "arm64", "aarch64"),
    (b"\xcf\xfa\xed\xfe", 7): Platform("x86_64-apple-darwin", "darwin", "x64", "x86_64"),
    (b"\xcf\xfa\xed\xfe", 12): Platform("aarch64-apple-darwin", "darwin", "arm64", "arm64"),
}


@dataclass(frozen=True)
class File:
    content: bytes
    mode: int = 0o644


Files = dict[str, File]


def platform_of(binary: bytes) -> Platform:
    offset = 18 if binary.startswith(b"\x7fELF") else 4
    if platform := PLATFORMS.get((binary[:4], int.from_bytes(binary[offset : offset + 2], "little"))):
        return platform
    sys.exit("The binary is not an executable for Linux or macOS on x86_64 or arm64.")


def wheel_tag(binary: bytes, platform: Platform) -> str:
    """On Linux it names the newest glibc whose symbols the binary needs, so that pip refuses it on an older system."""
    if platform.os == "darwin":
        return f"py3-none-macosx_11_0_{platform.machine}"
    minors = [int(minor) for minor in re.findall(rb"\0GLIBC_2\.(\d+)", binary)]
    if not minors:
        sys.exit("The binary is not linked against glibc.")
    return f"py3-none-manylinux_2_{max(minors)}_{platform.machine}"


def write_tarball(path: Path, folder: str, files: Files) -> None:
    with gzip.GzipFile(path, "wb", compresslevel=6, mtime=0) as packed, tarfile.open(fileobj=packed, mode="w") as tar:
        for name, file in files.items():
            entry = tarfile.TarInfo(f"{folder}/{name}")
            entry.size, entry.mode, entry.mtime = len(file.content), file.mode, TIMESTAMP
            tar.addfile(entry, io.BytesIO(file.content))


def write_wheel(out: Path, tag: str, program: File, licenses: Files, sbom: File) -> None:
    """As maturin lays out its `bin` kind: the installer puts the binary itself on the PATH, and no Python runs."""
    stem = f"doorward-{VERSION}"
    info = f"{stem}.dist-info"
    metadata = [
        "Metadata-Version: 2.4",
        "Name: doorward",
        f"Version: {VERSION}",
        f"Summary: {CRATE['description']}",
        f"Keywords: {','.join(CRATE['keywords'])}",
        f"License-Expression: {CRATE['license']}",
        *(f"License-File: {name}" for name in licenses),
        *([f"Project-URL: Repository, {CRATE['repository']}"] if "repository" in CRATE else []),
        "Description-Content-Type: text/markdown",
        "",
        README,
    ]
    files = {
        f"{stem}.data/scripts/doorward": program,
        f"{info}/METADATA": File("\n".join(metadata).encode()),
        f"{info}/WHEEL": File(
            f"Wheel-Version: 1.0\nGenerator: doorward\nRoot-Is-Purelib: false\nTag: {tag}\n".encode()
        ),
        f"{info}/sboms/doorward.cdx.json": sbom,
        **{f"{info}/licenses/{name}": file for name, file in licenses.items()},
    }
    record = ""
    for name, file in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(file.content).digest()).rstrip(b"=").decode()
        record += f"{name},sha256={digest},{len(file.content)}\n"
    files[f"{info}/RECORD"] = File(f"{record}{info}/RECORD,,\n".encode())

    with zipfile.ZipFile(out / f"{stem}-{tag}.whl", "w") as wheel:
        for name, file in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (stat.S_IFREG | file.mode) << 16
            wheel.writestr(entry, file.content, zipfile.ZIP_DEFLATED)


def write_npm_package(out: Path, name: str, fields: dict[str, object], files: Files) -> None:
    manifest = {"name": name, **{key: CRATE[key] for key in ("version", "description", "license")}, **fields}
    if "repository" in CRATE:
        manifest["repository"] = {"type": "git", "url": f"git+{CRATE['repository']}.git"}
    files = {"package.json": File(json.dumps(manifest, indent=2).encode()), "README.md": File(README.encode()), **files}
    write_tarball(out / f"{name.lstrip('@').replace('/', '-')}-{VERSION}.tgz", "package", files)


def write_checksums(out: Path) -> None:
    """Of every package in the folder, which may hold several platforms."""
    files = sorted(path for path in out.glob("doorward-*") if path.is_file())
    lines = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in files]
    (out / "SHA256SUMS").write_text("".join(lines))
    print(*lines, sep="", end="")


def pack(binary: bytes, out: Path) -> None:
    if not re.fullmatch(r"\d+\.\d+\.\d+", VERSION):
        sys.exit(f"The version must be X.Y.Z, which Cargo, npm and PyPI all write alike. It is {VERSION}.")
    platform = platform_of(binary)
    tag = wheel_tag(binary, platform)
    linked = crates.dependencies(platform.target)
    program = File(binary, 0o755)
    own_license = {"LICENSE": File((ROOT / "LICENSE").read_bytes())}
    licenses = {**own_license, "THIRD-PARTY-LICENSES": File(crates.notices(linked).encode())}
    sbom = File(crates.bill_of_materials(crates.Crate("doorward", VERSION, CRATE["license"], ROOT), linked).encode())

    launcher = {"doorward.js": File((ROOT / "packaging/doorward.js").read_bytes(), 0o755), **own_license}
    launcher_fields = {
        "keywords": CRATE["keywords"],
        "bin": {"doorward": "doorward.js"},
        "engines": {"node": ">=18"},
        "optionalDependencies": {other.npm_name: VERSION for other in PLATFORMS.values()},
    }
    # Yarn can run a binary only if it is on the disk, outside its archives.
    binary_fields: dict[str, object] = {"os": [platform.os], "cpu": [platform.cpu], "preferUnplugged": True}
    if platform.os == "linux":
        binary_fields["libc"] = ["glibc"]

    out.mkdir(parents=True, exist_ok=True)
    # `cargo binstall` looks for this name, and for a folder of the same name inside.
    stem = f"doorward-{VERSION}-{platform.target}"
    (out / f"{stem}.cdx.json").write_bytes(sbom.content)
    write_npm_package(out, "doorward", launcher_fields, launcher)
    with ThreadPoolExecutor() as pool:
        for job in [
            pool.submit(write_tarball, out / f"{stem}.tar.gz", stem, {"doorward": program, **licenses}),
            pool.submit(write_wheel, out, tag, program, licenses, sbom),
            pool.submit(write_npm_package, out, platform.npm_name, binary_fields, {"doorward": program, **licenses}),
        ]:
            job.result()
    write_checksums(out)


if __name__ == "__main__":
    try:
        pack(Path(sys.argv[1]).read_bytes(), Path(sys.argv[2]))
    except OSError as error:
        sys.exit(str(error))
