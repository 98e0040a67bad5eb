"""Switch off each of the speed mechanisms in turn, to show that it earns its place.

    python benchmarks/ablation.py {sampler,arms,graph,duals,simd,nutpie} [CASE ...] [--seeds N]
                                  [--only SWITCH]

Every figure is a cost over that of the whole, measured in the same run. A mechanism that gains
under 1.3× on every problem should be deleted. The cases are those of `fit_problems.py`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import fit_problems
import numpy as np
import pandas as pd
import pytensor
from timing import fastest

import terracal as tc
from terracal.core import graphs
from terracal.core.model import internals
from terracal.core.parallel import one_blas_thread
from terracal.forward.half_space import BodyOp
from terracal.inference import fit, log_density
from terracal.inference.checks.convergence import judge_mixing
from terracal.inference.log_density import LogDensity
from terracal.inference.sampling import normalising, schedule
from terracal.inference.sampling.chain import Blocks
from terracal.inference.sampling.normalising import NormalisingMap
from terracal.priors.specs import INTERPRETED

CASES = {
    "sampler": ["demo_fit", "laquila_fault", "parkfield", "exact_fault"],
    "arms": ["maule", "aluminium"],
    "graph": ["parkfield", "demo_fit", "laquila_fault", "kilauea_defaults"],
    "duals": ["parkfield", "laquila_fault"],
    "simd": ["vecchia"],
    "nutpie": ["independent", "maule"],
}


def other_blocks(density):
    """One block where the default is two, and the reverse."""
    if default_blocks(density).cheap.all():
        return Blocks(density.cheap, cheap_draws=fit._CHEAP_DRAWS)  # noqa: SLF001
    return Blocks(np.ones(density.size, bool))


default_blocks = fit._blocks  # noqa: SLF001
SAMPLERS = {
    "whole": nullcontext,
    "no sinh-arcsinh": partial(patch.object, normalising, "_SHAPE_BOUND", 0),
    "no refitting": partial(patch.object, NormalisingMap, "refitted", lambda self, *_: self),
    "no variational start": partial(patch.object, schedule._Chains, "_fit_variationally"),  # noqa: SLF001
    "no coupling": partial(
        patch.object, fit, "_blocks", lambda d: default_blocks(d)._replace(coupled=False)
    ),
    "other blocks": partial(patch.object, fit, "_blocks", other_blocks),
    "no shear": partial(patch.object, log_density, "shears", lambda model: {}),
}


def shortfall(model, posterior):
    """The effective sample size that the stopping rule needs, over that reached."""
    parameters = internals(model).parameters
    draws = {name: posterior[name].values for name in parameters.free_names}
    return judge_mixing(draws, parameters.main_names).shortfall


def sampling_seconds(model, seed, draws=500):
    """The processor time of a warm-up and some draws, scaled to the ESS at which a fit stops."""
    seconds = []

    def timed(*arguments):
        began = time.process_time()
        sample = schedule.sample_nuts(*arguments)
        seconds.append(time.process_time() - began)
        return sample

    with patch.object(fit, "sample_nuts", timed), patch.object(fit, "_finish"):
        result = tc.fit(model, draws=draws, seed=seed, progressbar=False)
    return seconds[0] * shortfall(model, result.posterior)


def sampler(model, seeds, only=None):
    costs = {}
    for name in ["whole", only] if only else SAMPLERS:
        with SAMPLERS[name]():
            costs[name] = np.median([sampling_seconds(model, seed) for seed in seeds])
    return costs


def fit_seconds(model, seed):
    began = time.process_time()
    tc.fit(model, seed=seed, progressbar=False, log_likelihood=False)
    return time.process_time() - began


def arms(model, seeds):
    """Whole fits, since only a retuning gives the posterior's long arms maps of their own."""
    costs = {"whole": np.median([fit_seconds(model, seed) for seed in seeds])}
    with patch.object(schedule, "_MAX_COMPONENTS", 0):
        return costs | {"no arms": np.median([fit_seconds(model, seed) for seed in seeds])}


class PytensorsInterpreter:
    """PyTensor's Python linker, in place of `InterpretedGraph`."""

    def __init__(self, inputs, outputs, stable=True):
        self.function = pytensor.function(
            inputs, outputs, mode=INTERPRETED, on_unused_input="ignore"
        )

    def __call__(self, *arguments):
        return self.function(*arguments)


def sweep_seconds(model):
    """The time of a sweep's usual work: three whole gradients, and with two blocks 15 cheap."""
    density = LogDensity(model)
    point = density.unconstrain({})
    jobs, counts = {"gradient": partial(density, point)}, {"gradient": 3, "factors": 1, "cheap": 15}
    if not default_blocks(density).cheap.all():
        jobs["factors"] = partial(density.given, point)
        jobs["cheap"] = partial(density.given(point), point[density.cheap])
    with one_blas_thread():
        return sum(counts[name] * seconds for name, seconds in fastest(jobs, 30).items())


def graph(model, seeds):
    def untraced(*arguments, traced=False, **options):
        return graphs.graph_function(*arguments, **options)

    costs = {"whole": sweep_seconds(model)}
    with patch.object(log_density, "graph_function", untraced):
        costs["no tape"] = sweep_seconds(model)
        uncached = graphs._prepare_cached.__wrapped__  # noqa: SLF001
        with patch.multiple(
            graphs, InterpretedGraph=PytensorsInterpreter, _prepare_cached=uncached
        ):
            costs["nor interpreter"] = sweep_seconds(model)
    return costs


def duals(model, seeds):
    """Okada's formula differentiated by PyTensor, in place of dual numbers."""
    costs = {"whole": sweep_seconds(model)}
    with patch.object(BodyOp, "symbolic", lambda self, x, theta: tc.okada(x, *theta)):
        costs["no dual numbers"] = sweep_seconds(model.with_priors({}))
    return costs


# The width is fixed on import, so another process is given the module with its source changed.
ONE_LANE = """
import importlib.util, sys
spec = importlib.util.find_spec("terracal.ops.linalg.simd")
module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
source = spec.loader.get_source(spec.name).replace("\\nTILE = ", "\\nWIDTH = 1\\nTILE = ")
exec(compile(source, spec.origin, "exec"), vars(module))
assert module.WIDTH == 1
import ablation
print(ablation.sweep_seconds(ablation.fit_problems.vecchia()[0]))
"""


def simd(model, seeds):
    """Vecchia's patches solved one at a time, by the same loops."""
    with tempfile.TemporaryDirectory() as cache:
        printed = subprocess.check_output(
            [sys.executable, "-c", ONE_LANE],
            cwd=Path(__file__).parent,
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
        )
    return {"whole": sweep_seconds(model), "one lane": float(printed.split()[-1])}


def nutpie(model, seeds):
    """Whole fits. nutpie's sampling is scaled to the ESS at which ``tc.fit`` stops."""
    import nutpie

    costs = {"whole": fit_seconds(model, seeds[0])}
    began = time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    compiling, began = time.process_time() - began, time.process_time()
    result = nutpie.sample(
        compiled, chains=4, seed=seeds[0], adaptation="low_rank", progress_bar=False
    )
    sampling = (time.process_time() - began) * shortfall(model, result.posterior)
    return costs | {"nutpie": compiling + sampling, "its sampling alone": sampling}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=CASES)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--seeds", type=int, default=1, help="of which the median is taken")
    parser.add_argument("--only", choices=SAMPLERS, help="one switch of the sampler")
    options = parser.parse_args()
    part = partial(sampler, only=options.only) if options.only else globals()[options.part]
    warnings.simplefilter("ignore", tc.FitWarning)
    for case in options.cases or CASES[options.part]:
        model, _ = getattr(fit_problems, case)()
        costs = pd.Series(part(model, range(1, 1 + options.seeds)))
        ratios = ", ".join(
            f"{name} {ratio:.2g}×" for name, ratio in (costs / costs["whole"])[1:].items()
        )
        print(f"{case}: {costs['whole']:.3g} s; {ratios}", flush=True)


if __name__ == "__main__":
    main()
