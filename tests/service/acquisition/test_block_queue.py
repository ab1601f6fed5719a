import numpy as np

from pdpdoa.drivers.source import Tuning
from pdpdoa.drivers.timeline import Timeline
from pdpdoa.service.acquisition.block_queue import BlockQueue


def test_the_queue_rides_out_a_stall_and_is_bounded():
    queue, timeline = BlockQueue(), Timeline()
    blocks = (timeline.stamp(np.zeros((2, 10), np.complex64), Tuning(1e9, 1e3)) for _ in range(200))
    assert sum(queue.put(next(blocks)) for _ in range(45)) == 0
    dropped = sum(map(queue.put, blocks))
    kept = list(iter(lambda: queue.get(0), None))
    assert dropped + 10 * len(kept) == 2000
    assert 20 < len(kept) < 55
    assert [block.gap for block in kept] == [True] + [False] * (len(kept) - 1)
