"""The crates in a release binary, as a bill of materials and as the notices that their licenses ask for."""

import json
import re
import subprocess
import tomllib
import uuid
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LICENSE_FILE = re.compile(r"(licen[sc]e|copying|notice)(?!.*\.rs$)", re.IGNORECASE)


@dataclass(frozen=True, order=True)
class Crate:
    name: str
    version: str
    license: str
    folder: Path

    @property
    def purl(self) -> str:
        return f"pkg:cargo/{self.name}@{self.version.replace('+', '%2B')}"


def _cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked", "--features=traces", "--quiet"]
    return subprocess.check_output(command, cwd=ROOT, text=True)


def dependencies(target: str) -> list[Crate]:
    """`cargo metadata` also lists what only tests and build scripts use, so `cargo tree` chooses among its entries."""
    tree = _cargo("tree", "--target", target, "--edges", "normal,no-proc-macro", "--prefix", "none")
    linked = set(re.findall(r"(?m)^(\S+) v(\S+)", tree))
    packages = json.loads(_cargo("metadata", "--format-version", "1", "--filter-platform", target))["packages"]
    return sorted(
        # A slash is Cargo's old way to write OR.
        Crate(p["name"], p["version"], re.sub(r" ?/ ?", " OR ", p["license"]), Path(p["manifest_path"]).parent)
        for p in packages
        if p["source"] and (p["name"], p["version"]) in linked
    )


def bill_of_materials(product: Crate, crates: list[Crate]) -> str:
    """In CycloneDX's JSON."""
    locked = tomllib.loads((ROOT / "Cargo.lock").read_text())["package"]
    checksums = {(entry["name"], entry["version"]): entry.get("checksum") for entry in locked}

    def component(crate: Crate, kind: str) -> dict[str, object]:
        checksum = checksums[crate.name, crate.version]
        return {
            "type": kind,
            "name": crate.name,
            "version": crate.version,
            "purl": crate.purl,
            "licenses": [{"expression": crate.license}],
            "hashes": [{"alg": "SHA-256", "content": checksum}] if checksum else [],
        }

    components = [component(crate, "library") for crate in crates]
    document = {
        "bomFormat": "CycloneDX",
        "specVersion": "1.5",
        # Derived from the content, so that the same input gives the same file.
        "serialNumber": uuid.uuid5(uuid.NAMESPACE_URL, product.purl + json.dumps(components)).urn,
        "version": 1,
        "metadata": {"component": component(product, "application")},
        "components": components,
    }
    return json.dumps(document, indent=2) + "\n"


def notices(crates: list[Crate]) -> str:
    """Each license text once, under the crates that ship it. That includes the C libraries inside a crate."""
    users: dict[str, list[str]] = {}
    for crate in crates:
        files = sorted(path for path in crate.folder.rglob("*") if LICENSE_FILE.match(path.name) and path.is_file())
        texts = [path.read_text("utf-8", "replace").strip() for path in files]
        for text in dict.fromkeys(texts or ["The crate ships no text of its license."]):
            users.setdefault(text, []).append(f"{crate.name} {crate.version} ({crate.license})")
    return "".join("\n".join(["=" * 80, *names, "=" * 80, "", text, "", ""]) for text, names in users.items())
