"""Fails on a dependency whose licence the project cannot ship, and on one that nothing uses."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from license_expression import Licensing  # type: ignore[import-untyped]

PERMISSIVE = {
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "CDLA-Permissive-2.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
}
# Under MPL-2.0, which binds only their own files. The README names them.
WEAK_COPYLEFT = {"generational-arena", "option-ext"}
LICENSING = Licensing()


def is_permissive(licence: Any) -> bool:
    if isinstance(licence, LICENSING.OR):
        return any(map(is_permissive, licence.args))
    if isinstance(licence, LICENSING.AND):
        return all(map(is_permissive, licence.args))
    return str(licence).split(" WITH ")[0] in PERMISSIVE


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], text=True)


def bad_licences() -> Iterator[str]:
    """Among what is compiled for the two systems that the broker runs on."""
    systems = [f"--target={cpu}-unknown-linux-gnu" for cpu in ("x86_64", "aarch64")]
    tree = cargo("tree", "--workspace", "--prefix=none", "--format={p}|{l}|", *systems)
    for line in sorted(set(filter(None, tree.splitlines()))):
        package, licence, _ = line.split("|")
        known = licence == "MPL-2.0" and package.split()[0] in WEAK_COPYLEFT
        if not known and not is_permissive(LICENSING.parse(licence.replace("/", " OR "))):
            yield f"{package} has the licence {licence!r}"


def unused() -> Iterator[str]:
    for package in json.loads(cargo("metadata", "--no-deps", "--format-version=1"))["packages"]:
        files = Path(package["manifest_path"]).parent.rglob("*.rs")
        source = "".join(file.read_text() for file in files)
        for dependency in package["dependencies"]:
            name = (dependency["rename"] or dependency["name"]).replace("-", "_")
            if not re.search(rf"\b{name}\b", source) and name not in ("md_5", "prost"):
                yield f"{package['name']} does not use {name}"


faults = [*bad_licences(), *unused()]
print("\n".join(faults) or "every dependency is used, and has a licence that can be shipped")
sys.exit(bool(faults))
