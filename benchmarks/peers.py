"""What a user would pick instead of ``tc.fit``, for `speed.py` to time.

Each returns its draws (chain, draw) by name, and the seconds that went to making those draws. The
rest of its time is a fixed cost, which a longer run would not add to.
"""

import contextlib
import tempfile
import time

import fit_problems
import numpy as np
import pymc as pm


def pm_sample(case, seed):
    """PyMC's own choice of sampler and warm-up, on the same model."""
    model, _ = getattr(fit_problems, case)()
    options = {"chains": 2, "draws": 300, "discard_tuned_samples": False, "progressbar": False}
    result = pm.sample(model=model, random_seed=seed, **options)
    drawing, warming = (
        int(result[group]["n_steps"].sum()) for group in ("sample_stats", "warmup_sample_stats")
    )
    draws = {name: result.posterior[name].values for name in fit_problems.SOURCE}
    return draws, result.posterior.attrs["sampling_time"] * drawing / (drawing + warming)


def vmod(case, seed):
    """VMOD's inversion by emcee, from its least-squares answer.

    Install ``vmod-geodesy``, ``emcee``, ``hankel``, ``mpmath`` and ``utm`` with ``--no-deps``,
    since its own list would downgrade pandas.
    """
    from vmod.data import Insar
    from vmod.inverse import Inverse
    from vmod.source import Mogi

    x, value = fit_problems.uplift()
    data = Insar()
    data.add_xs(x[:, 0])
    data.add_ys(x[:, 1])
    data.add_vecs(*np.zeros((2, len(x))))
    data.add_los(value)
    data.add_err(np.full(len(value), value.std() / 10))  # it estimates a factor on these
    source = Mogi(data)
    low, high = np.transpose(list(fit_problems.SOURCE.values()))
    source.set_x0((low + high) / 2)
    source.set_bounds(low, high)
    inverse = Inverse(data)
    inverse.register_source(source)
    inverse.nlsq(iter=1)
    walkers = 2 * (len(low) + 1)
    inverse.steps, inverse.burnin, inverse.thin = 4000 * walkers, 500 * walkers, walkers
    np.random.seed(seed)  # noqa: NPY002 (it has no other)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        traces = inverse.mcmc_em()
    draws = [np.reshape(trace, (-1, walkers)).T for trace in traces]
    seconds = (time.perf_counter() - began) * (1 - inverse.burnin / inverse.steps)
    return dict(zip(fit_problems.SOURCE, draws, strict=True)), seconds
