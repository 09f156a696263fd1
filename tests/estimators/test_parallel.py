"""Running jobs on processes and on a Dask cluster."""

import os
import signal
import subprocess
import sys
import textwrap

import joblib
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_rppi as rp
from pymc_rppi.parallel import map_jobs
from tests.support import ROOT


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_results_keep_their_order_and_progress_goes_to_standard_error(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # bars are drawn only on a terminal
    monkeypatch.setenv("TERM", "xterm")
    assert map_jobs(abs, range(-3, 1), progressbar=True, description="[/Folds]") == [3, 2, 1, 0]
    assert map_jobs(abs, []) == []
    out, err = capsys.readouterr()
    assert not out
    assert "[/Folds]" in err


def test_a_bar_leaves_one_line_in_a_file(capsys, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    assert map_jobs(abs, [-1], progressbar=True, description="Folds") == [1]
    assert capsys.readouterr() == ("", "Folds...\n")


def test_jobs_get_one_blas_thread_and_the_limit_is_restored():
    map_jobs(abs, [1])
    with threadpool_limits(2), joblib.parallel_config("threading"):
        before = blas_threads()
        assert map_jobs(blas_threads, range(4), n_jobs=2) == [{1}] * 4
        assert blas_threads() == before


def test_results_are_identical_for_any_number_of_dask_workers():
    distributed = pytest.importorskip("distributed")
    fit = rp.robust_alr_sme(rp.example_data())

    def work():
        tuning = rp.tune_c(fit.data, grid=[0.5, 1])
        return fit.bootstrap(90, random_seed=1).draws, tuning.table

    serial = work()
    options = {
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp",
    }
    with distributed.LocalCluster(n_workers=1, **options) as cluster, distributed.Client(cluster) as client:
        for workers in (1, 2):
            cluster.scale(workers)
            client.wait_for_workers(workers)
            with joblib.parallel_config("dask"):
                results = work()
                assert os.getpid() not in map_jobs(lambda _: os.getpid(), range(4))
            for ours, theirs in zip(results, serial, strict=True):
                assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_processes_give_the_same_result_and_an_interrupt_ends_them():
    psutil = pytest.importorskip("psutil")
    script = """
        import os, signal, time
        import pymc_rppi as rp
        from pymc_rppi.parallel import map_jobs

        def wait(_):
            os.write(1, b"%d\\n" % os.getpid())
            time.sleep(600)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        fit = rp.robust_alr_sme(rp.example_data())
        assert fit.bootstrap(90, 2, 1).draws.equals(fit.bootstrap(90, 1, 1).draws)
        try:
            map_jobs(wait, range(8), n_jobs=2)
        except KeyboardInterrupt:
            print("interrupted", flush=True)
            input()  # Stays alive, as a notebook would.
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as parent:
        try:
            workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
            family = psutil.Process(parent.pid).children(recursive=True)
            parent.send_signal(signal.SIGINT)
            assert parent.stdout.readline() == "interrupted\n"
            assert not psutil.wait_procs(workers, timeout=30)[1]
            parent.communicate("\n", timeout=30)
            alive = psutil.wait_procs(family, timeout=5)[1]
            assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
        finally:
            parent.kill()
