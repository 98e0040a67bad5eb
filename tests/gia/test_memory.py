import re
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import terracal as tc
from terracal.geo.sphere import unit_vectors
from terracal.gia import data
from terracal.gia.mesh.triangulation import count_nodes, refine_around, uniform_mesh


class MeshMade(Exception):
    pass


@pytest.fixture
def machine(monkeypatch):
    """Set the gigabytes of a machine on which no mesh is made."""

    def stop(_):
        raise MeshMade

    def give(gigabytes):
        total = SimpleNamespace(total=gigabytes * 1e9)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: total)

    monkeypatch.setattr(data, "uniform_mesh", stop)
    return give


@pytest.mark.parametrize(
    ("gigabytes", "asked", "keeps_refinement"),
    [
        (4, {"resolution": 0.1}, False),
        (0.3, {"resolution": 0.5}, False),
        (0.8, {"resolution": 1, "station_resolution": 1 / 64}, True),
        (2, {"resolution": 0.1, "station_resolution": 0.1 / 64}, None),
    ],
)
def test_a_mesh_too_fine_is_refused_with_one_that_fits(
    example, machine, gigabytes, asked, keeps_refinement
):
    machine(gigabytes)
    with pytest.raises(ValueError, match=f"the machine has {gigabytes:.1f} GB") as refusal:
        tc.gia_model(example.stations, 0.0, **asked)
    remedy = re.findall(r"(\w+)=([\d.]*\d)", str(refusal.value).split("Use")[1])
    remedy = {name: float(value) for name, value in remedy}
    assert keeps_refinement in (None, "station_resolution" in remedy)
    with pytest.raises(MeshMade):
        tc.gia_model(example.stations, 0.0, **remedy)
    halved = {name: value / 2 for name, value in remedy.items()}
    with pytest.raises(ValueError, match="GB"):  # nor is it needlessly coarse
        tc.gia_model(example.stations, 0.0, **halved)


@pytest.mark.parametrize(("resolution", "peak"), [(0.89, 0.8), (0.282, 2.7)])
def test_the_estimate_is_the_measured_peak(example, machine, resolution, peak):
    machine(0.1)
    with pytest.raises(ValueError, match=f"needs about {peak} GB"):
        tc.gia_model(example.stations, 0.0, resolution=resolution)


@pytest.mark.parametrize("spread", [0, 3, 90])
def test_the_nodes_are_counted_without_the_mesh(spread):
    stations = unit_vectors(*np.random.default_rng(0).uniform(-spread, spread, (2, 60)))
    coarse = uniform_mesh(6)
    assert count_nodes(6, None, stations).tolist() == [coarse.size]
    added = refine_around(coarse, stations, 0.4).size - coarse.size
    assert count_nodes(6, 0.4, stations)[1:].sum() == pytest.approx(added, rel=0.15)
