"""How well the scan finds steady signals and hops, and how often it hears one in noise."""

import harness

import numpy as np
import scipy.fft

spectra, signals = harness.test_support("spectra"), harness.test_support("signals")
RNG = np.random.default_rng(1)
SECONDS, SCENES = 0.5, 20
#: The false alarms are counted on a sixteenth of the usual stream, at the usual resolution.
NARROW_HZ, RESOLUTION_HZ = 150e3, 2344


def steady() -> None:
    found, sigmas, extra, bearings = list[float](), list[float](), 0, 0
    for _ in range(SCENES):
        sent = spectra.mixed(RNG)
        heard = spectra.scanned(spectra.stream(RNG, sent, SECONDS))
        shares, others = spectra.score(heard, sent, SECONDS)
        found, extra, bearings = found + shares.tolist(), extra + len(others), bearings + len(heard)
        matches = ((bearing, own) for bearing in heard for own in sent if spectra.is_of(bearing, own))
        sigmas += [signals.apart_deg(one["angle_deg"], own.angle_deg) / one["sigma_deg"] for one, own in matches]
    print(
        f"steady: found in {np.mean(found):.2%} of windows, the worst signal in {min(found):.0%}; "
        f"{extra / bearings:.2%} spurious or split; {np.mean(np.abs(sigmas) < 2):.1%} within two sigmas"
    )


def hopping(snr_db: float, crowded: bool) -> None:
    """In a crowd, the hops also land on the twelve steady signals."""
    found, extra, bearings = list[float](), 0, 0
    for _ in range(SCENES // 4):
        sent = spectra.hops(RNG, SECONDS, np.arange(-1012e3, 1e6, 25e3), snr_db, RNG.uniform(0, 0.01))
        everything = sent + (spectra.mixed(RNG) if crowded else [])
        heard = spectra.scanned(spectra.stream(RNG, everything, SECONDS))
        shares, others = spectra.score(heard, everything, SECONDS)
        found, extra, bearings = found + shares[: len(sent)].tolist(), extra + len(others), bearings + len(heard)
    where = "in a crowd" if crowded else "alone"
    print(
        f"hops at {snr_db} dB {where}: {np.mean(found):.1%} of {len(found)}; {extra / bearings:.1%} spurious or split"
    )


def false_alarms(elements: int, rate_hz: float, seconds: float, slope_db: float) -> None:
    positions_m, setting, count = signals.circle(elements, 0.35), 0.25, 0
    pieces = round(seconds * rate_hz / 2.4e6)
    for _ in range(pieces):
        iq = spectra.stream(RNG, [], seconds / pieces, positions_m, rate_hz=rate_hz)
        iq = scipy.fft.ifft(scipy.fft.fft(iq) * 10 ** (slope_db * np.fft.fftfreq(iq.shape[1]) / 20))
        scan = {"false_alarm": setting, "resolution_hz": RESOLUTION_HZ}
        count += len(spectra.scanned(iq, positions_m, rate_hz=rate_hz, scan=scan))
    expected = setting * seconds / spectra.WINDOW_S
    print(
        f"{elements} elements, {rate_hz:g} S/s, {slope_db} dB of slope: {count} false alarms for {expected:.0f} allowed"
    )


if __name__ == "__main__":
    steady()
    for level_db in (5, 20, 35):
        hopping(level_db, crowded=False)
        hopping(level_db, crowded=True)
    for slope in (0, 30):
        false_alarms(5, 2.4e6, 10, slope)
    for channels in (3, 5, 8):
        false_alarms(channels, NARROW_HZ, 32, 10)
