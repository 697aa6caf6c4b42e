import gc
import os

import jax
import pytest

from pss_jax._backend import compile as compiling

# Tests run in float64 unless they ask otherwise, with JAX's strictest promotion rules.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
os.environ["MPLBACKEND"] = "agg"

# The suite's time goes into tracing and compiling. These settings save a third of it.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)
if HAS_OLD_EMITTERS:
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Each case that compiles a search takes seconds, so some tests leave a few to the slow run."""
    for item in items:
        marker = item.get_closest_marker("slow_but_for")
        if marker and not any(text in item.callspec.id for text in marker.args):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="session")
def private_cache_folder(tmp_path_factory):
    """Keep the command's compilation cache out of the developer's home."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    """Thousands of live XLA programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def optimisation_level(request):
    """Compiling is most of the suite's time, and LLVM's optimiser is half of that.

    Tests of exact values, or with long runs, keep it with the `optimised` mark.
    """
    quick = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)  # for subprocesses
    with pytest.MonkeyPatch.context() as patch:
        if HAS_OLD_EMITTERS and not quick:
            patch.setitem(compiling._FOR_SPEED, "xla_cpu_use_fusion_emitters", True)
        yield
