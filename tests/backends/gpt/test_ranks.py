"""One, two and four MPI ranks. This file is also the script that they run."""

import json
import sys

import pytest

pytestmark = pytest.mark.gpt


def loop_errors():
    """Tr Dⁿ against NumPy's, with halos shorter than the lattice and halos that close it."""
    import gpt as g
    from dense import TWISTED, links

    import gpt_pz as pz
    from gpt_pz._backends.gpt import load as gpt_load
    from gpt_pz._backends.gpt import wilson as gpt_wilson
    from gpt_pz._backends.protocol import Precision
    from gpt_pz._estimator.traces import loops

    errors, first = [], sys.argv.index("--mpi") + 1
    for dims, mpi in (
        ((16, 2, 4, 4), "2.1.1.1"),
        ((4, 4, 2, 24), "1.1.1.2"),
        ((4, 4, 4, 4), "1.2.1.1"),
    ):
        sys.argv[first] = mpi
        U = gpt_load.links_from_array(links(dims))
        params = {"mass": 0.0, "mu": 0.0, "boundary_phases": TWISTED}
        ours, theirs = (
            operator.determinants()[0].hopping.links
            for operator in (
                gpt_wilson.LatticeWilson("wilson_twisted_mass", U, params),
                pz.wilson(links(dims), 0.1, TWISTED),
            )
        )
        for length, precision in (
            (4, Precision.DOUBLE),
            (6, Precision.SINGLE),
            (8, Precision.SINGLE),
        ):
            found = ours.run(loops.program(dims, length, ours.split), precision)
            errors.append(
                abs(
                    found / theirs.run(loops.program(dims, length, theirs.split), Precision.SINGLE)
                    - 1
                )
            )
    if g.rank() == 0:
        print("\nFOUND", json.dumps(errors))


def test_loops_across_the_boundaries_of_ranks(python):
    run = python(__file__, "loops", "--mpi", "2.1.1.1", ranks=2)
    assert run.returncode == 0, run.stderr
    errors = json.loads(run.stdout.split("FOUND")[1].splitlines()[0])
    assert len(errors) == 9
    assert max(errors) < 1e-5


def work(folder):
    import gpt as g
    import numpy as np
    import on_gpt as on

    import gpt_pz as pz
    from gpt_pz._estimator import noise

    pz.register()
    U = on.gauge_field(dims=(4, 4, 4, 4))
    plain, found = on.clover(U, boundary_phases=[1j, 1, 1, -1]), {}
    heavy = on.clover(U, 0.05)
    for name, options, operator in (
        ("auto", {"error": 0.04}, plain),
        ("double", {"error": 0.02, "precision": "double"}, plain),
        ("paper", {"noises": 20, "method": "paper", "precision": "double"}, plain),
        ("clover", {"noises": 20}, on.clover(U, 0.11, csw_r=1, csw_t=1)),
        ("general", {"noises": 10}, heavy * heavy),
    ):
        result = g.algorithms.determinant.pade_z2(g.random("ranks"), options)(operator)
        found[name] = [result.value.real, result.error, result.noises, result.orders[-1].order]

    estimate = pz.pade_z2(noises=30, checkpoint=f"{folder}/shared.npz")
    found["resumed"] = [estimate(plain).value.real, estimate(plain).hops]
    calls, noise._LARGE = iter(range(10**6)), 0
    progress = print if g.rank() == g.ranks() - 1 else None  # on one rank alone
    found["products"] = pz.pade_z2(noises=80, progress=progress)(plain).value.real

    def faulty(dst, src):
        heavy(dst, src)
        if next(calls) == 60 and g.rank() == g.ranks() - 1:
            np.frombuffer(dst.mview()[0], complex)[0] = np.nan

    for name, task in (
        ("nan", lambda: pz.pade_z2()(g.matrix_operator(faulty, vector_space=plain.vector_space))),
        ("other run", lambda: estimate.modified(seed=2)(plain)),
        ("unwritable", lambda: estimate.modified(checkpoint=f"{folder}/absent/file")(plain)),
    ):
        try:
            task()
        except pz.Error as error:
            found[name] = [isinstance(error, pz.FileError), U[0].grid.globalsum(1.0) / g.ranks()]
    if g.rank() == 0:
        print("\nFOUND", json.dumps(found))


def found(run):
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.split("FOUND")[1].splitlines()[0])


@pytest.fixture(scope="module")
def on_one_rank(python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return folder, found(python(__file__, folder, gpt=True))


def test_several_ranks_agree_with_one_and_fail_together(python, on_one_rank):
    folder, one = on_one_rank
    more = found(python(__file__, folder, "--mpi", "2.2.1.1", ranks=4))
    for name, tolerance in {
        "auto": 1e-4,
        "double": 1e-8,
        "paper": 1e-8,
        "clover": 1e-4,
        "general": 1e-7,
        "products": 1e-4,
        "resumed": 1e-9,
    }.items():
        assert more[name] == pytest.approx(one[name], abs=tolerance)
    assert one["double"][3] >= 6  # loops that reach far into the halo
    assert one["nan"] == more["nan"] == [False, 1]
    assert one["other run"] == more["other run"] == more["unwritable"] == [True, 1]


if __name__ == "__main__":
    loop_errors() if sys.argv[1] == "loops" else work(sys.argv[1])
