import pytest

from tests.support import ROOT, SHARED_DATA

pytest_plugins = ["tests.results"]
# The tests of all other folders count as `any_stack`.
ON_EACH_STACK = [ROOT / "tests" / name for name in ("bayes", "sampling")]


def pytest_addoption(parser):
    parser.addoption(
        "--slow", action="store_true", help="also run the long statistical tests and the notebooks"
    )
    parser.addoption("--share", default="1/1", metavar="K/N", help="run the Kth of every N `any_stack` tests")


def pytest_collection_modifyitems(config, items):
    slow = [item for item in items if item.get_closest_marker("slow") and not config.getoption("slow")]
    config.hook.pytest_deselected(items=slow)
    items[:] = [item for item in items if item not in slow]
    own, count = map(int, config.getoption("share").split("/"))
    shared = [
        item
        for item in items
        if item.get_closest_marker("any_stack") or not any(map(item.path.is_relative_to, ON_EACH_STACK))
    ]
    others = {item for k, item in enumerate(shared) if k % count != own - 1}
    config.hook.pytest_deselected(items=list(others))
    items[:] = [item for item in items if item not in others]


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets, which the project may not redistribute."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the published data sets are not on this machine (set RPPI_DATA to their folder)")
    return SHARED_DATA


@pytest.fixture
def interpreted(request):
    """Run PyTensor graphs in Python, with the usual rewrites, unless the test is marked `compiled`.

    Compiling each small graph to C or Numba would take most of the suite's time.
    """
    import pytensor

    mode = pytensor.compile.Mode("vm", "fast_run").excluding("fusion", "cxx_only")  # fusion is slow in Python
    flags = {"cxx": "", "mode": mode}
    with pytensor.config.change_flags(**({} if request.node.get_closest_marker("compiled") else flags)):
        yield
