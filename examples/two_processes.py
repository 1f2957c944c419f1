"""One problem over two processes, joined by `jax.distributed` on this machine.

Each process holds half of x and half of each vector that the method stores. On a
cluster, start `worker` once on each host, with the first host's address.
"""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vmjax

N = 10_000
START = np.zeros(N)
jax.config.update("jax_enable_x64", True)
# On a CPU, JAX 0.12.1 hangs if one process loads a program that the other compiles.
jax.config.update("jax_enable_compilation_cache", False)


def energy(x):
    centres = jnp.linspace(1, 2, N)
    return jnp.sum(centres * (x - centres) ** 2 + x**4 / 4) + jnp.sum(x) ** 2 / N


def worker(address, rank):
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((jax.device_count(),), ("x",), axis_types=(AxisType.Auto,))
    sharding = NamedSharding(mesh, P("x"))
    x0 = jax.make_array_from_callback((N,), sharding, lambda part: START[part])
    result = vmjax.minimize(energy, x0, gtol=1e-8)
    assert result.success and result.x.sharding.is_equivalent_to(sharding, 1)

    alone = vmjax.minimize(energy, START, gtol=1e-8)
    shards = result.x.addressable_shards
    gap = max(np.abs(np.asarray(alone.x)[s.index] - s.data).max() for s in shards)
    assert gap < 1e-8
    print(
        f"process {rank} holds {sum(s.data.size for s in shards)} of {N} variables: "
        f"{result.nit} iterations ({alone.nit} alone), answers within {gap:.0e}"
    )
    jax.distributed.shutdown()


def main():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, rank]) for rank in "01"
    ]
    try:
        sys.exit(any(process.wait(timeout=300) for process in workers))
    finally:
        for process in workers:
            process.kill()


if __name__ == "__main__":
    if len(sys.argv) == 3:
        worker(sys.argv[1], int(sys.argv[2]))
    else:
        main()
