import numpy as np

from pdpdoa.estimation.windows.ambiguity import weigh_lobes


def test_the_weights_of_lobes_match_numpy(rng):
    fall, directions, slopes = rng.random(9), rng.uniform(0, 1, (2, 9)), rng.normal(0, 1, (2, 9))
    limits, lobes = np.array([[-np.inf, np.inf], [0, 1]]), np.vstack([directions, 5 - fall, slopes])
    first, second = np.argsort(fall)[:2]
    rival, ambiguity = weigh_lobes(lobes, first, first, limits, 0.3, 12, 0.1)
    inside = (1 + np.tanh(8 * np.minimum(directions - limits[:, :1], limits[:, 1:] - directions))) / 2
    weights = (1 + (fall - fall.min()) / 1.8) ** -7 * np.prod(inside / (1 + 0.08 * np.abs(slopes) / 0.3), axis=0)
    assert rival == second
    np.testing.assert_allclose(ambiguity, 1 - weights[first] / weights.sum())
