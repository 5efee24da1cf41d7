"""LSQR on a 3000×3000 unknown with dense distributed factors, on 1 to 4 one-thread ranks."""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

N, STEPS = 3000, 4


def work():
    from mpi4py import MPI
    from pylops_mpi import DistributedArray

    import opsolve
    from opsolve.mpi import DistributedSandwich

    def peak():
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    comm, idle = MPI.COMM_WORLD, peak()
    A, B, C = matrices = [DistributedArray((N, N)) for _ in range(3)]
    first = sum(shape[0] for shape in A.local_shapes[: comm.rank])
    for k, M in enumerate(matrices):  # row by row, so that every launch solves the same problem
        for i, row in enumerate(M.local_array, first):
            np.random.default_rng((k, i)).standard_normal(out=row)
    comm.Barrier()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=opsolve.ConvergenceWarning):
        result = opsolve.global_lsqr(DistributedSandwich(A, B), C, maxiter=STEPS)
    seconds, memory = time.perf_counter() - start, comm.allreduce(peak() - idle, op=MPI.MAX)
    if comm.rank == 0:
        print(json.dumps([seconds, memory, result.residual_norm]))


def launch(ranks):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    command = [mpiexec, "-n", str(ranks), sys.executable, __file__, "work"]
    return json.loads(subprocess.check_output(command, env=environment, timeout=900))


if __name__ == "__main__" and sys.argv[1:]:
    work()
elif __name__ == "__main__":
    runs = {1: [], 2: [], 3: [], 4: []}
    for ranks in (1, 2, 1, 2, 1, 2, 3, 4):
        runs[ranks].append(launch(ranks))
    alone = statistics.median(run[0] for run in runs[1])
    print(f"{STEPS} LSQR steps on {os.cpu_count()} cores (target: 2 ranks ≥ 1.5 × as fast as one)")
    for ranks, found in runs.items():
        seconds, memory, residual = map(statistics.median, zip(*found, strict=True))
        print(
            f"{ranks} ranks: {seconds:5.1f} s, {alone / seconds:.2f} ×, "
            f"peak {memory:4.0f} MiB a rank, residual {residual:.12g}"
        )
