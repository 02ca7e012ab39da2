"""The large jobs, at their small sizes. Each checks its answer against a float64 reference."""

import gpu
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu.JOBS)
def test_a_large_job_is_right_in_both_precisions(name, capsys):
    gpu.main([name], small=True)
    assert capsys.readouterr().out.count("| jaxfp |") == 2


def test_a_wrong_answer_fails_the_benchmark():
    job = gpu.large_map(small=True)._replace(ours=lambda tol, b, x0: (x0, 1), peers={})
    with pytest.raises(SystemExit, match="is off by"):
        gpu.run("large_map", job, "float64")
