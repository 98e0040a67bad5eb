import numpy as np
import pandas as pd

rng = np.random.default_rng(0)


def f(x, a, b):
    return a * np.sin(x[:, 0]) + b * np.cos(x[:, 0])


x, x_stations = rng.uniform(0, 10, (60, 1)), rng.uniform(0, 10, (8, 1))
draws = pd.DataFrame(rng.normal(1, 0.2, (50, 2)), columns=["a", "b"])
runs = np.array([f(x, a, b) for a, b in draws.to_numpy()])
sd, predicted = 0.1, f(x_stations, 1, 1)
observed = rng.normal(f(x_stations, 1.1, 0.8), sd)
A, C = np.column_stack([f(x_stations, 1, 0), f(x_stations, 0, 1)]), draws.cov()
