"""Run by test_sharding.py: compare sharded results with single-device ones, in one of several
processes.
"""

import pickle
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

processes, rank, port = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")  # A machine with one GPU would have one device.
jax.config.update("jax_num_cpu_devices", 4 // processes)
if processes > 1:
    # JAX hangs in a collective between CPU processes if the program came from its disk cache.
    jax.config.update("jax_enable_compilation_cache", False)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        processes,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

import igs_jax as igs  # noqa: E402
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close  # noqa: E402
from tests.internals import cases  # noqa: E402

mesh = jax.make_mesh((2, 2), ("a", "b"))
sharded, alone = (igs.fit(SPACE, POINTS[:99], VALUES[:99], mesh=each) for each in (mesh, None))
close(jax.device_get(sharded.fitted), alone.fitted, 1e-9)
assert sharded.summary() == alone.summary()
studies = [
    igs.monte_carlo(
        SPACE,
        SITES,
        cases.simulation_1,
        0.1,
        jax.random.key(0),
        10,
        at=NEW,
        mesh=each,
        statistic=igs.Fit.force,
    )
    for each in (mesh, None)
]
close(studies[0].mise, studies[1].mise, 1e-9)
close(studies[0].variance, studies[1].variance, 1e-9)
close(studies[0].statistics.std, studies[1].statistics.std, 1e-9)
if processes == 1:
    counts = np.round(np.exp(VALUES + 1))
    both = [
        igs.fit(SPACE, SITES, counts, family=igs.families.Poisson(), mesh=m) for m in (mesh, None)
    ]
    close(both[0].fitted, both[1].fitted, 1e-8)
    runs = np.column_stack([VALUES, VALUES**2])
    both = [igs.tune(SPACE, SITES, runs, penalty=igs.ThinPlate(), mesh=m) for m in (mesh, None)]
    close(both[0].fitted, both[1].fitted, 1e-4)
    averages = igs.Averages(POINTS, np.arange(100) // 2)
    both = [igs.fit(SPACE, averages, VALUES[::2], mesh=m) for m in (mesh, None)]
    close(both[0].fitted, both[1].fitted, 1e-8)
    smoother = igs.Smoother(SPACE, SITES)
    batch = VALUES + 0.1 * np.random.default_rng(0).normal(size=(8, 100))
    expected = jax.vmap(smoother.fit)(batch).force().value
    spread = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("a")))
    fits = jax.jit(jax.vmap(smoother.fit))(spread)
    assert fits.lam.sharding.spec == PartitionSpec("a")
    close(fits.force().value, expected)
    forces = jax.vmap(lambda values: smoother.fit(values).force().value)
    specs = {"in_specs": PartitionSpec("a"), "out_specs": PartitionSpec("a")}
    close(jax.jit(jax.shard_map(forces, mesh=mesh, **specs))(spread), expected)
    with jax.set_mesh(mesh):
        inside = igs.fit(SPACE, POINTS[:99], VALUES[:99], mesh=mesh)
        close(2 * inside.force().value, 2 * np.asarray(alone.force().value))
    assert pickle.loads(pickle.dumps(sharded)).summary() == alone.summary()
print("equal on", len(sharded.fitted.sharding.device_set), "devices")
