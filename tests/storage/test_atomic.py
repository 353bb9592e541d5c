import errno
import itertools
from contextlib import suppress
from pathlib import Path

from spark_ccl.storage import atomic
from spark_ccl.storage.atomic import LocalFile, RenamedFile
from spark_ccl.storage.location import LocalLocation


class Crash(Exception):
    pass


def crashing(path, steps):
    """A location that crashes after so many changes, and as Hadoop does, renames onto nothing."""
    changes = itertools.count()

    def change():
        if next(changes) == steps:
            raise Crash

    class Crashing(LocalLocation):
        parent = property(lambda self: Crashing(self.path.parent))

        def __truediv__(self, name):
            return Crashing(self.path / name)

        def write(self, data):
            super().write(data[:1])
            change()
            super().write(data)

        def rename(self, target):
            assert not target.exists()
            change()
            super().rename(target)

        def remove(self):
            change()
            super().remove()

    return Crashing(path)


def test_two_crashes_at_any_steps_leave_a_whole_write(tmp_path):
    for first, second in itertools.product(range(6), repeat=2):
        path = tmp_path / f"{first}-{second}" / "file"
        file = RenamedFile(LocalLocation(path))
        file.write(b"one")
        for steps, data in ((first, b"two"), (second, b"three")):
            allowed = {file.read(), data}
            with suppress(Crash):
                RenamedFile(crashing(path, steps)).write(data)
                allowed = {data}
            assert file.read() in allowed
        file.write(b"four")
        assert [each.name for each in path.parent.iterdir()] == ["file"]


def test_on_a_mount_that_cannot_rename_two_crashes_leave_a_whole_write(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def crashing_after(steps):
        writes = itertools.count()

        def write(path, data):
            if next(writes) == steps:
                write_anew(path, data[:1])
                raise Crash
            write_anew(path, data)

        return write

    write_anew = atomic._write_anew
    monkeypatch.setattr(Path, "replace", refuse)
    for first, second in itertools.product(range(5), repeat=2):
        file = LocalFile(tmp_path / f"{first}-{second}" / "file")
        file.prepare()
        file.write(b"one")
        for steps, data in ((first, b"two"), (second, b"three")):
            allowed = {file.read(), data}
            with suppress(Crash), monkeypatch.context() as patch:
                patch.setattr(atomic, "_write_anew", crashing_after(steps))
                file.write(data)
                allowed = {data}
            assert file.read() in allowed
        file.write(b"four")
        assert [each.read_bytes() for each in file.path.parent.iterdir()] == [b"four"]
