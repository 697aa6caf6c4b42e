"""Several devices and hosts, simulated on the CPU, and programs lowered for accelerators."""

import json
import re
import socket

import jax
import numpy as np
import pytest

import pss_functions
from helpers import KEY, METHODS, output_of, python, sphere
from pss_jax import PSS, AdaptivePSS, Problem, Record, pss_run, sweep
from pss_jax._backend import linalg
from pss_jax._drivers import loop

PREAMBLE = """
        import dataclasses, json, sys
        import jax, numpy as np
        from jax.sharding import Mesh, PartitionSpec
        from pss_jax import PSS, AdaptivePSS, Problem, pss_run, pss_step, sweep
"""
SET_UP = """
        key, method = jax.random.key(0), PSS(10, 20)
        problem = Problem(lambda x: (x**2).sum(), [-1, -1], [1, 1])
"""
PROBLEM = Problem(sphere, [-1, -1], [1, 1])
KERNEL_BOUNDARY = r"optimization_barrier.*tensor<i1>"  # a condition that is hidden from XLA


@pytest.mark.slow
def test_four_devices_draw_the_samples_of_one():
    script = """
        assert len(jax.devices()) == 4
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(4))

        def by_hand(method, **options):
            run = jax.vmap(lambda key: pss_run(key, problem, method, **options))
            split, mesh = PartitionSpec("runs"), Mesh(jax.devices(), ("runs",))
            return jax.jit(jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split))(keys)

        seen = set()

        def noting(x):
            jax.debug.callback(lambda i: seen.add(int(i)), jax.lax.axis_index("runs"))
            return (x**2).sum()

        sweep(key, Problem(noting, [-1, -1], [1, 1]), PSS(1, 0), runs=5)
        assert seen == {0, 1, 2, 3}
        shared = dataclasses.replace(problem, devices=jax.devices())
        results = [
            sweep(key, problem, method, runs=5),
            sweep(key, problem, method, runs=13, chunk=2),
            jax.jit(lambda key: sweep(key, problem, method, runs=5, devices=jax.devices()))(key),
            by_hand(method),
            by_hand(method, target=-1),
            jax.tree.map(lambda leaf: leaf[None], pss_run(keys[0], shared, method)),
            by_hand(AdaptivePSS(600)),
        ]
        def wave(c):
            return Problem(lambda x: jax.numpy.sin(x - c).sum(), [-1, -1], [1, 1])

        items = {"over": np.arange(5.0), "runs": 2}
        on_four = sweep(key, wave, method, chunk=2, **items)
        on_last = sweep(key, wave, method, devices=jax.devices()[-1:], **items)
        np.testing.assert_allclose(on_four.history, on_last.history, rtol=1e-9)
        with jax.default_device(third := jax.devices()[2]):
            from pss_jax._drivers import chunks

            asked = set()
            chunks.device_memory = lambda device: asked.add(device) or 1e9
            assert sweep(key, problem, method, runs=5).fun.devices() == asked == {third}
        print(json.dumps([result.history.tolist() for result in results]))
    """
    process = python(PREAMBLE + SET_UP + script, JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1")
    expected = sweep(KEY, PROBLEM, PSS(10, 20), runs=13).history
    *histories, adaptive = json.loads(output_of(process))
    for history, runs in zip(histories, [5, 13, 5, 4, 4, 1], strict=True):
        np.testing.assert_allclose(history, expected[:runs], rtol=1e-9)
    expected = sweep(KEY, PROBLEM, AdaptivePSS(600), runs=4).history
    np.testing.assert_allclose(adaptive, expected, rtol=1e-6, atol=1e-20)  # rounding, near 0


@pytest.mark.slow
def test_a_mesh_with_explicit_axes_changes_no_answer():
    script = """
        import jax.numpy as jnp

        def fit(data):
            def misfit(x):
                errors = jnp.sin(x * data) - jnp.sin(data)
                return jnp.dot(errors, errors, **placed)

            return Problem(misfit, 0.0, 2.0)

        def near(c):
            table = jnp.arange(3.0)
            return Problem(lambda x: (x - c) ** 2 + table[(x > 5).astype(int)], -9.0, 9.0)

        def answers(data):
            def stepped(c):
                return pss_step(method.init(key, near(c)), near(c), method).x

            def bowl(c):
                return pss_run(key, Problem(lambda x: (x - c) ** 2, -9.0, 9.0), method, target=0)

            return [
                pss_run(key, fit(data), method).x,
                sweep(key, fit(data), method, runs=3).x,
                sweep(key, near, method, over=data, runs=2).x,
                jax.jit(lambda data: sweep(key, near, method, over=data).x)(data),
                jax.vmap(jax.value_and_grad(lambda c: bowl(c).x))(data),
                stepped(1.0),
            ]

        data, placed = np.arange(16.0) / 8, {}
        expected = answers(data)
        with jax.set_mesh(jax.make_mesh((2,), ("d",))):
            placed = {"out_sharding": PartitionSpec()}
            found = answers(jax.device_put(data, PartitionSpec("d")))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)
    """
    output_of(python(PREAMBLE + SET_UP + script, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1"))


def test_a_problems_own_devices_under_a_mesh_are_refused_with_advice_that_works():
    problem = Problem(sphere, [-1, -1], [1, 1], devices=jax.devices())
    with jax.set_mesh(jax.make_mesh((1,), ("d",))):
        with pytest.raises(ValueError, match=r"jax.set_mesh\(None\)"):
            pss_run(KEY, problem, PSS(10, 20))
        with jax.set_mesh(None):
            assert pss_run(KEY, problem, PSS(10, 20)).fun < 0.1


@pytest.mark.slow
def test_two_hosts_each_get_the_whole_sweep():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = """
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate",
            coordinator_bind_address=sys.argv[1],
        )
        assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    """
    work = """
        def near(c):
            return Problem(lambda x: (x - c) ** 2, -1, 1)

        centres = np.linspace(-0.5, 0.5, 5)
        np.testing.assert_allclose(sweep(key, near, over=centres).x[:, 0], centres, atol=1e-3)
        print(json.dumps(sweep(key, problem, method, runs=7, chunk=2).history.tolist()))
    """
    script = PREAMBLE + join + SET_UP + work
    hosts = [python(script, address, rank, JAX_ENABLE_X64="1") for rank in range(2)]
    expected = sweep(KEY, PROBLEM, PSS(10, 20), runs=7).history
    try:
        for host in hosts:
            found = json.loads(output_of(host).splitlines()[-1])
            np.testing.assert_allclose(found, expected, rtol=1e-9)
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


def lowered(platform, entry, problem, method):
    leaves, structure = jax.tree.flatten((problem, method))
    program = jax.jit(lambda key, leaves: jax.tree.leaves(entry(key, *structure.unflatten(leaves))))
    return jax.export.export(program, platforms=[platform])(KEY, leaves).mlir_module()


CASES = {name: ("rastrigin", method) for name, method in METHODS.items()}
CASES["composition"] = "cec2017_f30", METHODS["PSS"]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("name", "method"), CASES.values(), ids=CASES)
def test_an_accelerator_gets_32_bits_and_no_call_to_the_host(platform, name, method):
    with jax.enable_x64(False):
        problem = pss_functions.get(name, 10)
        for entry in pss_run, lambda *job: sweep(*job, runs=4):
            text = lowered(platform, entry, problem, method)
            # JAX 0.12 sends a GPU's cumulative sum as one operation, whose definition goes unused.
            text = re.sub(r"func.func private @chlo.scan.*?\n  }", "", text, flags=re.S)
            targets = set(re.findall(r"custom_call @(\w+)", text))
            assert not {t for t in targets if re.search("callback|lapack|cpu", t)}
            assert not re.search(KERNEL_BOUNDARY, text)
            # Attributes such as dimension numbers are 64-bit; values must not be.
            values = re.sub(r"dense<[^>]*> : tensor<[\dx]*i64>", "", text)
            assert not re.search(r"tensor<[\dx]*(f64|i64|ui64)>", values)


@pytest.mark.parametrize("budget", [300, 3000], ids=["surrogate", "descents"])
def test_matrix_products_keep_full_precision_unless_the_user_chooses(budget):
    def coarse_products(method, **rules):
        problem = Problem(lambda x: ((np.ones((4, 3)) @ x) ** 2).sum(), [-1] * 3, [1] * 3, **rules)
        lines = lowered("cuda", pss_run, problem, method).splitlines()
        return sum("stablehlo.dot_general" in line and "HIGHEST" not in line for line in lines)

    rules = {"constraints": lambda x: np.eye(3) @ x} if budget > 1000 else {}
    assert coarse_products(AdaptivePSS(budget), **rules) == 0
    with jax.default_matmul_precision("bfloat16"):
        assert coarse_products(PSS()) == 1


def test_checking_the_stop_rules_less_often_changes_no_result(monkeypatch):
    def runs():
        jax.clear_caches()
        options = {"runs": 6, "patience": 4, "record": Record(populations=True)}
        return [sweep(KEY, PROBLEM, PSS(10, iterations), **options) for iterations in (5, 40)]

    expected = runs()
    monkeypatch.setattr(loop, "by_platform", lambda cpu, accelerator: np.int32(accelerator - 2))
    jax.tree.map(np.testing.assert_array_equal, runs(), expected)


@pytest.mark.parametrize("shapes", [((3,), (3,)), ((2, 3), (3,)), ((3,), (3, 4)), ((2, 3), (3, 4))])
def test_the_accelerators_products_and_rows_are_numpys(shapes):
    a, b = (np.random.default_rng(0).normal(size=shape) for shape in shapes)
    np.testing.assert_allclose(linalg._summed_product(a, b), a @ b)
    b[0], index = np.nan, np.array([[2, 7], [1, -1]])
    np.testing.assert_array_equal(linalg._summed_rows(b, index), b.take(index, 0, mode="clip"))


def test_minimize_steps_on_the_cpu_and_leaves_the_objective_its_device():
    script = """
        from pss_jax import minimize
        from pss_jax._host import steps

        seen, tell = set(), steps.tell

        def watched(state, *others):
            told = tell(state, *others)
            seen.update(("search", device.id) for device in told[0].best.x.devices())
            return told

        def cost(x):
            seen.update(("objective", device.id) for device in jax.numpy.zeros(()).devices())
            return float(x[0])

        steps.tell = watched
        with jax.default_device(jax.devices()[1]):
            seed = jax.device_put(key, jax.devices()[1])
            minimize(cost, [(0, 1)], method=PSS(4, 2), seed=seed)
        assert seen == {("search", 0), ("objective", 1)}, seen
    """
    output_of(python(PREAMBLE + SET_UP + script, JAX_NUM_CPU_DEVICES="2"))


def test_the_cpu_gets_its_own_tuning():
    assert re.search(KERNEL_BOUNDARY, lowered("cpu", pss_run, PROBLEM, PSS()))


def test_the_program_does_not_grow_with_runs_or_iterations():
    def operations(runs, iterations):
        def swept(*job):
            return sweep(*job, runs=runs, chunk=10)

        # Constants are left out, because those that happen to be equal are merged.
        text = lowered("cpu", swept, PROBLEM, PSS(30, iterations))
        return re.findall(r"stablehlo\.(?!constant)\w+", text)

    assert operations(30, 100) == operations(3000, 10_000)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"runs": 10**9}, r"GB of memory.*Record\(history=False\)"),
        ({"runs": 10**8, "record": Record(populations=True)}, r"leave out Record\(populations"),
    ],
)
def test_a_sweep_that_cannot_fit_is_refused(options, advice):
    with pytest.raises(ValueError, match=advice):
        sweep(KEY, PROBLEM, **options)


def test_an_objective_that_calls_lapack_does_not_deadlock_a_sweep():
    script = """
        def log_determinant(x):
            matrix = np.eye(30) + jax.numpy.outer(x, x)
            return jax.numpy.log(jax.numpy.linalg.cholesky(matrix).diagonal()).sum()

        problem = Problem(log_determinant, [-1] * 30, [1] * 30)
        print(sweep(jax.random.key(0), problem, PSS(iterations=100), runs=8).success.all())
    """
    assert output_of(python(PREAMBLE + script)).strip() == "True"
