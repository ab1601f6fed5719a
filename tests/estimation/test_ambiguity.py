import numpy as np

from pdpdoa.estimation.windows.ambiguity import weigh_lobes


def test_the_weights_of_lobes_match_numpy(rng):
    fall, directions, slopes = rng.random(9), rng.uniform(0, 1, (2, 9)), rng.normal(0, 1, (2, 9))
    limits, weights = np.array([[-np.inf, np.inf], [0, 1]]), np.empty(9)
    weigh_lobes(fall, directions, slopes, limits, 0.3, 12, 0.1, weights)
    inside = (1 + np.tanh(8 * np.minimum(directions - limits[:, :1], limits[:, 1:] - directions))) / 2
    expected = (1 + fall / 1.8) ** -7 * np.prod(inside / (1 + 0.08 * np.abs(slopes) / 0.3), axis=0)
    np.testing.assert_allclose(weights, expected)
