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


def test_it_holds_more_while_bands_are_set_up_but_only_until_the_reader_has_caught_up():
    queue, timeline = BlockQueue(), Timeline()

    def dropped_in(seconds):
        blocks = (timeline.stamp(np.zeros((2, 10), np.complex64), Tuning(1e9, 1e3)) for _ in range(100 * seconds))
        return sum(map(queue.put, blocks))

    queue.expect_set_up()
    assert dropped_in(4) == 0
    assert len(list(iter(lambda: queue.get(0), None))) == 400
    assert dropped_in(1) > 0
    queue.expect_set_up()
    assert dropped_in(6) > 5000
