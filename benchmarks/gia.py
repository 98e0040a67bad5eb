"""Time and memory of `gia_model`, and its sparse Cholesky beside CHOLMOD's and SciPy's.

    python benchmarks/gia.py [--quick] [factorisation] [fit] [large]

The fits read gia/ under TERRACAL_DATA, or else use simulated stations. The comparison with CHOLMOD
needs scikit-sparse 0.4, on a SuiteSparse that is linked to an optimised BLAS.
"""

import argparse
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits
from timing import fastest

import terracal as tc
from terracal.core.model import internals
from terracal.gia.data import Hyperparameters
from terracal.gia.simulation import simulated_uplift
from terracal.ops.linalg.sparse_cholesky import SparseCholesky


def inputs():
    folder = Path(os.environ.get("TERRACAL_DATA", "")) / "gia"
    if (folder / "ice6g_c_uplift_derived.nc").exists():
        stations = tc.read_stations(folder / "Schumacher_etal_2018_GIA_no_header.tab")
        return stations, tc.read_grid(folder / "ice6g_c_uplift_derived.nc")
    print("No real data, so the stations are simulated.")
    return simulated_uplift(4072, range_km=1300)[:2]


def factorisation(resolution):
    """The posterior precision, on one thread. Only splu repeats its symbolic work."""
    data = internals(tc.gia_model(*inputs(), resolution=resolution)).data
    mesh, design = data.mesh, data.system.rows.matrix
    hyper = Hyperparameters(1300.0, 1.6, 0.5)
    shift, scale = data.spde(hyper)
    root = sparse.diags_array(shift * mesh.mass) + mesh.stiffness
    matrix = scale * root @ sparse.diags_array(1 / mesh.mass) @ root
    matrix = sparse.csc_matrix(
        matrix + design.T @ sparse.diags_array(1 / data.noise(hyper)) @ design
    )
    structure = SparseCholesky(matrix, mesh.nodes)
    values = structure.values_of(matrix)
    factor = structure.factorise(values)
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    jobs = {
        "terracal": lambda: structure.factorise(values),
        "terracal, selected inverse": factor.selected_inverse,
        "terracal, density and gradient": lambda: data.posterior(hyper).gradients(),
        "SciPy splu": lambda: splu(matrix, "MMD_AT_PLUS_A", **symmetric),
    }
    libraries = len(threadpool_info())
    try:
        from sksparse import cholmod
    except ImportError:
        print("scikit-sparse is not installed, so CHOLMOD is left out.")
    else:
        peer = cholmod.analyze(matrix, mode="supernodal", ordering_method="metis")
        jobs["CHOLMOD with METIS"] = lambda: peer.cholesky_inplace(matrix)
        peer.cholesky_inplace(matrix)
        np.testing.assert_allclose(factor.log_determinant, peer.logdet())
        blas = [each for each in threadpool_info() if each["user_api"] == "blas"]
        print(
            "BLAS:",
            "; ".join(f"{x['prefix']} {x['version']} {x.get('architecture')}" for x in blas),
        )
        if len(blas) == libraries:
            print("CHOLMOD brought no optimised BLAS of its own: the comparison may flatter us.")
    with threadpool_limits(1):
        times = fastest(jobs)
    print(f"One factorisation, {mesh.size:,} nodes, {factor.panels.size:,} numbers in the factor")
    for name, seconds in times.items():
        print(f"  {name:32}{seconds:7.3f} s {seconds / times['terracal']:6.2f}×")


def fit_and_map(resolution, log_likelihood):
    stations, prior_mean = inputs()
    grid = xr.Dataset(coords={"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)})
    marks = [time.perf_counter()]
    model = tc.gia_model(stations, prior_mean, resolution=resolution)
    marks.append(time.perf_counter())
    fit = tc.fit(model, seed=1, progressbar=False, log_likelihood=log_likelihood)
    marks.append(time.perf_counter())
    model.predict(fit, grid)
    marks.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    build, fitting, mapping = np.diff(marks)
    print(
        f"{internals(model).data.mesh.size:,} nodes: build {build:.1f} s, fit {fitting:.1f} s "
        f"({'with' if log_likelihood else 'without'} the pointwise log-likelihood), "
        f"1° map {mapping:.1f} s; in all {marks[-1] - marks[0]:.1f} s and {peak / 1e9:.2f} GB"
    )
    print("  " + ", ".join(f"{k} {v.median():.4g}" for k, v in fit.posterior.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["factorisation", "fit", "large"])
    parser.add_argument("--quick", action="store_true", help="coarse meshes")
    options = parser.parse_args()
    coarsening = 2.5 if options.quick else 1
    parts = {
        "factorisation": partial(factorisation, 0.71 * coarsening),
        "fit": partial(fit_and_map, 0.89 * coarsening, True),
        "large": partial(fit_and_map, 0.282 * coarsening**2, False),
    }
    for part in options.parts:
        # A process each, so that each has its own peak of memory.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(parts[part]).result()
