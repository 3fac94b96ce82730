"""Split grids, and ranks that fail alone. This file is also the script that the ranks run."""

import json
import sys
from pathlib import Path

import pytest
from dense import links

pytestmark = pytest.mark.gpt
DIMS = (4, 2, 4, 8)


def runs(g, U, folder):
    """One of each kind, with the grids of both precisions that each needs."""
    import on_gpt as on

    import gpt_pz as pz

    inverter = g.algorithms.inverter.bicgstab(eps=1e-6, maxiter=500)
    plain, clover = on.clover(U, 0.1), on.clover(U, 0.1, csw_r=1, csw_t=1)
    plugin = g.algorithms.determinant.pade_z2(g.random("split"), noises=10)
    rough, nearby = pz.pade_z2(noises=10), clover.modified(mass=1.001)
    results = [
        pz.pade_z2(error=0.004, checkpoint=f"{folder}/run")(plain),
        plugin(clover),
        rough(plain * plain),
        rough.modified(inverter=inverter).ratio(clover, nearby),
        rough.modified(precision="double")(plain),
    ]
    assert results[0].orders[-1].order >= 6  # which takes a stencil
    twisted = rough.twisted_mass_weight(clover, 0.05)
    return [*map(float, results), twisted.log.real]


def work(folder, precision, split):
    """Only the last sub-grid works, so nothing that it does may need the others."""
    import gpt as g
    import on_gpt as on

    import gpt_pz as pz

    pz.register()
    U = on.gauge_field(precision=getattr(g, precision), dims=DIMS)
    if split != "whole":
        U = on.clover(U).split([int(n) for n in split.split(".")]).U
    grid = U[0].grid
    if grid.srank == grid.sranks - 1:
        found = runs(g, U, folder)
        if grid.processor == 0:
            Path(folder, "found.json").write_text(json.dumps(found))
    g.barrier()


@pytest.fixture(scope="module")
def run(python, tmp_path_factory):
    def run(*arguments, ranks):
        folder = tmp_path_factory.mktemp("split")
        done = python(__file__, "work", folder, *arguments, ranks=ranks, gpt=True, timeout=120)
        assert done.returncode == 0, done.stderr
        assert (folder / "run").exists()
        return json.loads((folder / "found.json").read_text())

    return run


@pytest.fixture(scope="module")
def whole(run):
    return run("double", "whole", ranks=1)


@pytest.mark.parametrize(
    ("ranks", "mpi", "split", "precision"),
    [(2, "2.1.1.1", "1.1.1.1", "single"), (4, "2.1.1.2", "2.1.1.1", "double")],
)
def test_one_sub_grid_works_alone(run, whole, ranks, mpi, split, precision):
    found = run(precision, split, "--mpi", mpi, ranks=ranks)
    assert found == pytest.approx(whole, abs=2e-3)


def fail():
    import gpt as g

    import gpt_pz as pz
    from gpt_pz._backends.gpt import load, wilson

    def progress(done, planned):
        if done and g.rank() == 1:
            raise RuntimeError("the disk of this node is on fire")

    pz.pade_z2(progress=progress)(wilson.wilson(load.links_from_array(links(DIMS)), 0.1))


def test_an_exception_on_one_rank_ends_a_script(python):
    run = python(__file__, "fail", "--mpi", "2.1.1.1", ranks=2, timeout=60)
    assert run.returncode == 1 and "on fire" in run.stderr


if __name__ == "__main__":
    fail() if sys.argv[1] == "fail" else work(*sys.argv[2:5])
