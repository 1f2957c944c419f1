"""Tests run in float64 on 8 CPU devices, with strict dtype and rank promotion."""

import collections
import functools
import gc
import importlib.metadata
import os

# The suite is bound by compilation, which these flags more than halve. The README's
# code runs without them, and so does everything if XLA_FLAGS is set to "".
FLAGS = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if int(importlib.metadata.version("jaxlib").split(".")[1]) < 11:  # Later it aborts.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

gc.set_threshold(50_000, 20, 100)  # Tracing makes much garbage, and few cycles.

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")


def pytest_configure(config):
    """Workers, subprocesses and later runs share what XLA has compiled."""
    if hasattr(config, "cache"):  # Not with `-p no:cacheprovider`.
        settings = {
            "jax_compilation_cache_dir": str(config.cache.mkdir("compiled")),
            "jax_persistent_cache_min_compile_time_secs": 0.1,
        }
        for name, value in settings.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)


def pytest_collection_modifyitems(config, items):
    """Without --all, a test marked `slow(cases=k)` runs k evenly spread cases.

    That is one by default. It also runs those whose ids are in `also`.
    """
    if config.getoption("--all"):
        return
    groups = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow"):
            groups[item.nodeid.partition("[")[0]].append(item)
    left_out = []
    for group in groups.values():
        marker = group[0].get_closest_marker("slow").kwargs
        cases = marker.get("cases", 1)
        kept = [group[i * len(group) // cases] for i in range(cases)]
        also = tuple(f"[{name}]" for name in marker.get("also", ()))
        left_out += [t for t in group if t not in kept and not t.name.endswith(also)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@functools.cache
def _asdex_imports():
    try:
        import asdex  # noqa: F401
    except ImportError:
        return False
    return True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip what detects sparsity, on a JAX with which asdex does not work."""
    try:
        return (yield)
    except (ImportError, AssertionError) as error:  # The latter, from a subprocess.
        if "needs the asdex package" in str(error) and not _asdex_imports():
            pytest.skip("needs the sparse extra")
        raise


@pytest.fixture
def standard_promotion():
    """JAX's default rules, for other libraries' code and for mixed dtypes."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Take each form that is not the CPU's."""
    from vmjax._jax.platforms import has_accelerator_compiler

    def choose(*inputs, default, **_):
        return default(*inputs)

    def forget():
        has_accelerator_compiler.cache_clear()
        jax.clear_caches()

    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    forget()
    yield
    forget()


@pytest.fixture
def compilations():
    """A list that gains the name of each program that XLA compiles."""
    seen = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _free_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
