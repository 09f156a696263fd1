import sys
import threading
import warnings

import pytest

import pymc_rppi as rp
from pymc_rppi.errors import quietly, warn
from pymc_rppi.threads import check_stop, side_by_side


def test_jobs_run_at_once_and_come_back_in_order():
    meeting = threading.Barrier(3, timeout=60)
    assert side_by_side([lambda k=k: (meeting.wait(), k)[1] for k in range(3)], 3) == [0, 1, 2]


def test_a_deferred_import_of_jax_is_finished_before_any_thread_can_start_it(monkeypatch):
    users = []

    class Deferred:
        def __getattr__(self, name):
            users.append(threading.current_thread())

    monkeypatch.setitem(sys.modules, "jax", Deferred())
    side_by_side([lambda: sys.modules["jax"].Array] * 2, 2)
    assert users[0] is threading.current_thread()


def test_an_error_stops_the_other_jobs_and_those_inside_them():
    begun, stopped = threading.Event(), []

    def endless():
        begun.set()
        try:
            for _ in range(6000):
                check_stop()
                threading.Event().wait(0.01)
        except KeyboardInterrupt:
            stopped.append(True)
            raise

    def fail():
        begun.wait(60)
        raise ValueError("Forced.")

    with pytest.raises(ValueError, match="Forced"):
        side_by_side([lambda: side_by_side([endless], 1), fail], 2)
    assert stopped


def test_one_thread_holds_back_only_its_own_warnings():
    meeting = threading.Barrier(2, timeout=60)

    def quiet():
        with quietly() as held:
            warn("held")
            meeting.wait(), meeting.wait()
        return held

    def loud():
        meeting.wait(), warn("given"), meeting.wait()

    with warnings.catch_warnings(record=True, action="always") as seen:
        assert side_by_side([quiet, loud], 2)[0] == ["held"]
    assert [(str(each.message), each.category) for each in seen] == [("given", rp.RPPIWarning)]
