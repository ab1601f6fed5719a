import numpy as np
import pytest

from pdpdoa.calibration.fit import fit
from pdpdoa.calibration.reference import measure
from pdpdoa.common.errors import InputError
from pdpdoa.drivers.source import Tuning

from support.signals import FREQUENCY_HZ, circle, scene

POSITIONS_M = tuple(map(tuple, circle(5, 0.35).tolist()))


def reference(rng, stated_deg, true_deg=None, snr_db=20, phases_deg=(0, 40, -70, 120, 10)):
    iq = scene(rng, POSITIONS_M, stated_deg if true_deg is None else true_deg, 8000, snr_db)
    iq = (iq * np.exp(1j * np.radians(phases_deg))[:, None]).astype(np.complex64)
    return measure("live", stated_deg, iq, Tuning(FREQUENCY_HZ, 2.4e6), POSITIONS_M)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"true_deg": 70}, "live@110 disagrees with the others.*would fit at 70°"),
        ({"phases_deg": (0, 150, 20, 0, -90)}, "live@110 disagrees with the others.*restarted"),
        ({"snr_db": -20}, "live@110: the reference is too weak"),
    ],
)
def test_a_refusal_names_the_bad_reference(rng, keys, words):
    with pytest.raises(InputError, match=words):
        fit([reference(rng, 0), reference(rng, 110, **keys), reference(rng, -130)], POSITIONS_M, range(5))
