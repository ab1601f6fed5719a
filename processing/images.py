"""IQ-image rejection: tells the sources that are a mixer's conjugate copy of another signal from the real ones.

In both functions, `image` is the copy's amplitude in each channel, as `ImageCorrelator` measures it, or None.
"""

import numpy as np

from pdpdoa.common.array_types import Complexes
from pdpdoa.dsp.signatures import signature_distance
from pdpdoa.estimation.windows.solution import Arrival, Solution

#: A source is an image if the copy accounts for most of its power.
IMAGE_POWER_SHARE = 0.5
#: In a band that covers DC, a source may be the image of the first if it is at least 20 dB weaker, as mixers make it.
IN_BAND_IMAGE_POWER_RATIO = 0.01
#: It is then taken for one if its signature is this near to the conjugate of the first's, which allows about 13° rms.
IN_BAND_IMAGE_DISTANCE = 0.05


def is_image(arrival: Arrival, image: Complexes | None) -> bool:
    if image is None:
        return False
    image_power = float(np.vdot(image, image).real) / image.size
    return image_power > IMAGE_POWER_SHARE * arrival.power


def real_further_sources(solution: Solution, image: Complexes | None, covers_dc: bool) -> list[Arrival]:
    """The sources after the first that are not images."""
    first, *further = solution.arrivals

    def is_real(arrival: Arrival) -> bool:
        is_weak = arrival.power < IN_BAND_IMAGE_POWER_RATIO * first.power
        conjugate = arrival.response.conj()
        if covers_dc and is_weak and signature_distance(conjugate, first.response) < IN_BAND_IMAGE_DISTANCE:
            return False
        if image is None:
            return True
        image_power_in_beam = abs(np.vdot(arrival.response, image[solution.live]) / arrival.response.size) ** 2
        return bool(image_power_in_beam < IMAGE_POWER_SHARE * arrival.power)

    return [arrival for arrival in further if is_real(arrival)]
