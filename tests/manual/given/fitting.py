import terracal as tc
from terracal.multi_fidelity import simulation
from terracal.multi_source.simulation import simulate

model = tc.multi_source_model(simulate(side=5, images=2).sources)
fit = tc.fit(model, seed=1)
emulator = tc.emulate(simulation.simulate(runs=(8, 3), shape=(5, 6), times=2).low)
