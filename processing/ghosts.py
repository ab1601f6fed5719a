"""Tells a window's IQ images from its real sources."""

import numpy as np

from pdpdoa.common.array_types import Complexes
from pdpdoa.estimation.windows.solution import Arrival, Solution

#: An image that has this share of a source's power is that source.
IMAGE_SHARE = 0.5
#: In a band that covers its own mirror, a source is the first one's image if it is at least 20 dB weaker and its
#: response is this much like the conjugate of the first's.
WEAKER, CONJUGATE = 0.01, 0.95


def is_image(arrival: Arrival, image: Complexes | None) -> bool:
    """`image` is the amplitude in each channel of what the band shares with its mirror."""
    return image is not None and float(np.vdot(image, image).real) > IMAGE_SHARE * arrival.power * image.size


def real_others(solution: Solution, image: Complexes | None, covers_mirror: bool) -> list[Arrival]:
    """The sources after the first that are not images."""
    first, *others = solution.arrivals

    def is_real(arrival: Arrival) -> bool:
        a = arrival.response / arrival.response.size
        if covers_mirror and arrival.power < WEAKER * first.power and abs(a @ first.response) ** 2 > CONJUGATE:
            return False
        return image is None or abs(np.vdot(a, image[solution.live])) ** 2 < IMAGE_SHARE * arrival.power

    return list(filter(is_real, others))
