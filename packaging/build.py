"""Builds this platform's wheel and npm packages. It needs Rust and npm, and publishes nothing."""

from __future__ import annotations

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import venv
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
NAME = "requeue-functions"

# Where `requeue package` looks for the binary for Azure, from the folder above that of its own.
AZURE_BINARY = "share/requeue/requeue-linux-x64"


@dataclass(frozen=True)
class Platform:
    """A platform, in npm's terms."""

    os: str
    cpu: str

    @staticmethod
    def current() -> Platform:
        cpus = {"x86_64": "x64", "amd64": "x64", "aarch64": "arm64", "arm64": "arm64"}
        found = Platform(sys.platform, cpus.get(platform.machine().lower(), platform.machine()))
        if found not in PLATFORMS:
            sys.exit(f"error: there is no {found.package} yet; use `cargo install --path .`")
        return found

    @property
    def package(self) -> str:
        return f"{NAME}-{self.os}-{self.cpu}"


AZURE = Platform("linux", "x64")
PLATFORMS = [
    AZURE,
    Platform("linux", "arm64"),
    Platform("darwin", "x64"),
    Platform("darwin", "arm64"),
    Platform("win32", "x64"),
]

# zig links against an old glibc, whatever this machine has.
PORTABLE_LINUX = ["--zig", "--compatibility", "manylinux_2_28"]


def run(program: str, *arguments: str | Path) -> None:
    found = shutil.which(program)
    if found is None:
        sys.exit(f"error: {program} is not on PATH; install it")
    if subprocess.call([found, *arguments], cwd=ROOT) != 0:
        sys.exit(f"error: {program} failed; see its output above")


def install_tools() -> None:
    """Installs maturin, wheel and zig in a virtual environment, and puts that first on PATH."""
    tools = ROOT / "target" / "packaging-tools"
    scripts = tools / ("Scripts" if sys.platform == "win32" else "bin")
    if shutil.which("pip", path=scripts) is None:
        venv.create(tools, with_pip=True)
    os.environ["PATH"] = f"{scripts}{os.pathsep}{os.environ['PATH']}"
    os.environ["CARGO_ZIGBUILD_PYTHON_PATH"] = str(scripts / "python")
    run("pip", "install", "--quiet", "--disable-pip-version-check", "-r", HERE / "requirements.txt")


def compile_wheel(folder: Path, options: list[str]) -> Path:
    """Runs maturin, and returns the wheel unpacked."""
    run("maturin", "build", "--out", folder, *options)
    run("wheel", "unpack", "--dest", folder / "unpacked", *folder.glob("*.whl"))
    return next((folder / "unpacked").iterdir())


def binary_in(wheel: Path) -> Path:
    return next(wheel.glob("*.data/scripts/requeue*"))


def copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def pack_wheel(wheel: Path, azure_binary: Path | None, out: Path) -> None:
    # maturin refuses to put an entry point beside a binary.
    copy(HERE / "python" / "_command.py", wheel / "requeue" / "_command.py")
    commands = [NAME]
    if azure_binary:
        # On Windows, installers copy a script elsewhere, where it would not find the other binary.
        copy(binary_in(wheel), wheel / "requeue" / "bin" / binary_in(wheel).name)
        copy(azure_binary, wheel / "requeue" / AZURE_BINARY)
        shutil.rmtree(next(wheel.glob("*.data")))
        commands.append("requeue")
    lines = ["[console_scripts]", *(f"{it} = requeue._command:main" for it in commands)]
    (next(wheel.glob("*.dist-info")) / "entry_points.txt").write_text("\n".join(lines))
    run("wheel", "pack", "--dest-dir", out, wheel)


def pack_npm(folder: Path, manifest: dict[str, object], out: Path) -> None:
    (folder / "package.json").write_text(json.dumps(manifest, indent=2))
    run("npm", "pack", "--loglevel=error", "--pack-destination", out, folder)


def pack_npm_library(folder: Path, version: str, out: Path) -> None:
    """Packs the library and the command, which are the same on every platform."""
    library = ROOT / "libraries" / "typescript"
    shutil.copytree(library / "dist", folder / "dist")
    copy(HERE / "npm" / "requeue.mjs", folder / "bin" / "requeue.mjs")
    copy(ROOT / "README.md", folder / "README.md")
    manifest = json.loads((library / "package.json").read_text())
    for key in ("devDependencies", "files", "scripts"):
        del manifest[key]
    manifest["version"] = version
    manifest["bin"] = {"requeue": "bin/requeue.mjs"}
    manifest["optionalDependencies"] = {it.package: version for it in PLATFORMS}
    pack_npm(folder, manifest, out)


def pack_npm_binary(
    folder: Path, version: str, binary: Path, azure_binary: Path | None, out: Path
) -> None:
    target = Platform.current()
    copy(binary, folder / "bin" / binary.name)
    if azure_binary:
        copy(azure_binary, folder / AZURE_BINARY)
    manifest: dict[str, object] = {
        "name": target.package,
        "version": version,
        "description": f"The binary of {NAME} for {target.os} on {target.cpu}",
        "os": [target.os],
        "cpu": [target.cpu],
    }
    pack_npm(folder, manifest, out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "target" / "packages", metavar="DIR")
    parser.add_argument(
        "--azure-binary",
        type=Path,
        metavar="FILE",
        help="requeue for Linux x86-64, which another platform otherwise cross-compiles",
    )
    parser.add_argument("maturin", nargs="*", help="after --, other options for `maturin build`")
    arguments = parser.parse_args()
    current, out = Platform.current(), arguments.out.resolve()
    azure_binary: Path | None = arguments.azure_binary
    if azure_binary and not azure_binary.is_file():
        parser.error(f"--azure-binary {azure_binary} is not a file")

    install_tools()
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if current != AZURE and azure_binary is None:
            target = "x86_64-unknown-linux-gnu"
            run("rustup", "target", "add", target)
            options = ["--release", "--target", target, *PORTABLE_LINUX]
            azure_binary = binary_in(compile_wheel(scratch / "azure", options))
        options = ["--release", *(PORTABLE_LINUX if current.os == "linux" else [])]
        wheel = compile_wheel(scratch / "wheel", arguments.maturin or options)
        _, version = wheel.name.split("-")
        pack_npm_library(scratch / "library", version, out)
        pack_npm_binary(scratch / "binary", version, binary_in(wheel), azure_binary, out)
        pack_wheel(wheel, azure_binary, out)
    print(f"The packages are in {out}.")


if __name__ == "__main__":
    main()
