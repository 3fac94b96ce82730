"""Ranks that hold different shared memory under one name. This file is also their script."""

import mmap
import sys
from pathlib import Path

import pytest


@pytest.mark.gpt
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's maps")
def test_ranks_that_have_opened_the_buffer_of_another_job_are_refused(python, tmp_path):
    done = python(__file__, tmp_path / "Grid_buffer", "--mpi", "2.1.1.1", ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's maps")
def test_a_library_in_a_folder_named_after_grid_is_no_buffer(g, tmp_path):
    from gpt_pz._backends.gpt.ranks import _buffers

    (tmp_path / "Grid_avx2").mkdir()
    (library := tmp_path / "Grid_avx2" / "cgpt.so").write_bytes(bytes(mmap.PAGESIZE))
    before = _buffers(maps := Path("/proc/self/maps"))
    with open(library, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY):
        assert "/Grid_avx2/" in maps.read_text() and _buffers(maps) == before


if __name__ == "__main__":
    import os

    import gpt as g
    import on_gpt as on

    import gpt_pz as pz

    for rank in range(2):  # each finds a new file, as if another job had just replaced it
        if rank == g.rank():
            with open(sys.argv[1], "w+b") as file:
                file.truncate(mmap.PAGESIZE)
                held = mmap.mmap(file.fileno(), 0)
            os.unlink(sys.argv[1])
        g.barrier()
    pz.register()
    M = on.clover(on.gauge_field(dims=(4, 2, 2, 4)), 0.1)
    for call in (pz.pade_z2(noises=10), g.algorithms.determinant.action):
        with pytest.raises(pz.Error, match="shared memory of another job"):
            call(M)
