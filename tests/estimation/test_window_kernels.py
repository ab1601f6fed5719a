"""The kernels behind a window's sources, each against a plain NumPy twin."""

import numpy as np
import pytest
from scipy.optimize import minimize

from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.windows.ambiguity import weigh_lobes
from pdpdoa.estimation.windows.lobes import LobeFinder
from pdpdoa.estimation.windows.plane_wave import _compare
from pdpdoa.estimation.windows.spread import _own_scatter, scatter
from pdpdoa.estimation.windows.waves import WaveFitter

from support.signals import ARRAYS, PANEL_M, PLANES, noise

each_model = pytest.mark.parametrize(
    "model",
    [ideal_array(ARRAYS["r2-5"], 1e9), ideal_array(PLANES["L"], 1e9), ideal_array(PANEL_M, 1e9, (-60, 60), (-50, 50))],
    ids=["line", "plane", "with elevation"],
)


def response(model, direction):
    return model.steering(*np.array(direction)[: model.coordinates, None])[:, 0]


def beside(vectors, span):
    return vectors - span @ np.linalg.lstsq(span, vectors)[0]


@each_model
def test_the_response_and_its_derivatives(model):
    direction, tuned = np.array([0.4, -0.3])[: model.coordinates], model.at(1.01e9)
    a = LobeFinder(model).steering(np.ones(model.elements, bool)).at(tuple(direction), 1.01)
    np.testing.assert_allclose(a[0], response(tuned, direction), atol=1e-9)
    for slope, step in zip(a[1:], 1e-6 * np.eye(model.coordinates), strict=True):
        twin = (response(tuned, direction + step) - response(tuned, direction - step)) / 2e-6
        np.testing.assert_allclose(slope, twin, atol=1e-6)


@each_model
def test_the_fit_of_two_waves(model, rng):
    n, waves = model.elements, np.array([[0.5, 0.2, 1], [-0.3, -0.4, 1]])
    waves[:, 1] *= model.coordinates - 1
    gains = rng.uniform(0.8, 1.2, n)

    def left(directions):
        return beside(targets, np.column_stack([gains * response(model, own) for own in directions]))

    targets = 30 * np.column_stack([gains * response(model, own) for own in waves]) @ noise(rng, 2, 2) + noise(
        rng, n, 2
    )
    fitter = WaveFitter(LobeFinder(model), np.ones(n, bool), gains, targets.T)
    remainder = fitter.remainder(waves)
    np.testing.assert_allclose(remainder.targets.T, left(waves), atol=1e-8)
    assert remainder.cost == pytest.approx(np.linalg.norm(left(waves)) ** 2)
    twin = minimize(lambda flat: np.linalg.norm(left(flat.reshape(2, -1))) ** 2, waves[:, : model.coordinates].ravel())
    found = fitter.with_rivals(fitter.grown(fitter.grown([])))[0]
    assert found.cost == pytest.approx(twin.fun, abs=1e-2)
    by_angle = found.waves[np.argsort(-np.sin(found.waves[:, 0])), : model.coordinates]
    np.testing.assert_allclose(by_angle.ravel(), twin.x, atol=1e-3)


def test_a_response_against_a_snapshot(rng):
    a, snapshot, x, weights = noise(rng, 3, 6), noise(rng, 6), noise(rng, 6, 20), rng.uniform(0.5, 1.5, 6)
    snapshot, root, correlation = 0.1 * snapshot, np.sqrt(weights)[:, None], x @ x.conj().T
    size, moved = weights @ np.abs(a[0]) ** 2, beside(root * a[1:].T, root * a[:1].T)
    information = (moved.conj().T @ moved).real * 6 / size
    turn = moved[:, 0] / root[:, 0] * a[0].conj() * snapshot
    turn -= np.vdot(snapshot, turn) * snapshot
    unexplained = 1 - abs(np.vdot(a[0], weights * snapshot)) ** 2 / size
    turning = np.vdot(turn, correlation @ turn).real / np.vdot(turn, turn).real
    twin = unexplained, turning, *information[np.triu_indices(2)]
    assert _compare(a, snapshot, weights, correlation) == pytest.approx(twin)


def test_the_scatter_of_a_window_s_parts(rng):
    a, x = np.exp(1j * rng.uniform(0, 6, (2, 5))), noise(rng, 8, 5, 3)
    parts, vector, amplitude = x @ x.conj().mT, a[0] / 5**0.5, rng.uniform(1, 2, 5)
    slope = beside(a[1] * a[0].conj() * vector, vector[:, None])
    size = np.vdot(slope, slope).real
    beams = np.array([vector, slope / size]) / amplitude
    signal, shifted = (beams.conj() @ x).swapaxes(0, 1)
    energy = np.vecdot(signal, signal).real
    shifts, square = np.vecdot(signal, shifted).real / energy, np.vdot(shifted, shifted).real / energy.sum()
    twin = np.cov(shifts, aweights=energy, ddof=0) - 7 * square / 2e4, square
    assert scatter(parts, beams, 1e4) == pytest.approx(twin)
    assert _own_scatter(parts, a, 1, vector, amplitude, 1e4) == pytest.approx((*twin, size))
    assert scatter(parts, beams, 3.0)[0] == 0


def test_the_weights_of_lobes():
    """The last is cut in half by the field's edge."""
    lobes, power = np.zeros((5, 4)), np.array([4.0, 5.0, 4.5, 4.8])
    lobes[0], lobes[2] = [-0.5, 0, 0.5, 1], power
    weights = (1 + 2 * (5 - power) / (0.3 * 10)) ** -5.5 * [1, 1, 1, 0.5]
    rival, ambiguity = weigh_lobes(lobes, 1, 1, np.array([[-1.0, 1.0]]), 0.3, 10.0, 1e-3)
    assert (rival, ambiguity) == (3, pytest.approx(1 - weights[1] / weights.sum()))
