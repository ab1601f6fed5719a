from types import SimpleNamespace

from pdpdoa.service.signal_list import MAX_SIGNALS, SignalList


def bearing(frequency_hz, angle_deg):
    return SimpleNamespace(frequency_hz=frequency_hz, bandwidth_hz=12e3, angle_deg=angle_deg, sigma_deg=0.2)


def test_a_moving_source_is_one_entry_and_two_on_a_channel_are_two():
    heard = SignalList()
    for step in range(40):
        heard.note(bearing(434e6 + 50 * step, (170 + step + 180) % 360 - 180), step / 20)
        heard.note(bearing(434e6 - 1, 20), step / 20)
    signals, more = heard.recent(2, 10)
    assert ([(own.latest.angle_deg, own.bearings) for own in signals], more) == ([(20, 40), (-151, 40)], 0)
    assert heard.recent(62, 10) == ([], 0)


def test_the_list_is_bounded_and_a_hopper_does_not_crowd_a_steady_signal_out():
    heard = SignalList()
    for step in range(1000):
        heard.note(bearing(430e6, 0), step / 100)
        heard.note(bearing(431e6 + 25e3 * step, 90), step / 100)
    signals, more = heard.recent(10, 5)
    assert (signals[0].bearings, len(signals) + more) == (1000, MAX_SIGNALS)
