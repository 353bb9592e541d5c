"""Real mount points, for tests."""

import shutil
import subprocess

import pytest


@pytest.fixture
def mount():
    """``mount(folder, size)`` mounts a tmpfs, and ``mount(folder)`` binds the folder to itself."""
    mounted = []

    def at(folder, size=None):
        what = ["-t", "tmpfs", "-o", f"size={size}", "none"] if size else ["--bind", folder]
        command = ["mount", *what, folder]
        if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
            pytest.skip("Mounting needs more rights")
        mounted.append(folder)

    yield at
    for folder in mounted:
        subprocess.run(["umount", "--lazy", str(folder)], check=True)
