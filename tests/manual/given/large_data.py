from terracal.multi_source.simulation import simulate

sources = simulate(side=7, images=2).sources
