"""Two sources at 15 and 9 dB in windows of 1,000 samples: the pipeline's errors beside MUSIC's, on the same samples."""

import argparse

import harness

import numpy as np

from pdpdoa.common.array_types import Floats, Samples

crowds, signals = harness.test_support("crowds"), harness.test_support("signals")
#: The positions, the field, and the separations to try.
ARRAYS = {
    "5 at 0.35": (signals.PLANES["5 at 0.35"], (-180, 180), (20, 40, 120)),
    "r2-5": (signals.ARRAYS["r2-5"], (-70, 70), (6, 12, 40)),
}
WITHIN_DEG, MUSIC_STEP_DEG = 1.5, 0.01


def music_deg(iq: Samples, positions_m: Floats, field_deg: tuple[float, float]) -> Floats:
    """[windows, 2]: the two highest peaks of its spectrum. It is told that there are two. NaN if it has only one."""
    grid_deg, found_deg = np.arange(*field_deg, MUSIC_STEP_DEG), np.full((len(iq), 2), np.nan)
    responses = signals.steering(positions_m, grid_deg)
    for x, own_deg in zip(iq.astype(complex), found_deg, strict=True):
        null = np.sum(np.abs(np.linalg.eigh(x @ x.conj().T)[1][:, :-2].conj().T @ responses) ** 2, axis=0)
        peaks = np.flatnonzero((null < np.roll(null, 1)) & (null <= np.roll(null, -1)))
        if peaks.size > 1:
            own_deg[:] = grid_deg[peaks[np.argsort(null[peaks])[:2]]]
    return found_deg


def summary(angles_deg: Floats, truths_deg: Floats) -> str:
    """A window without both angles counts as an infinite error."""
    errors_deg = np.nan_to_num(np.abs(signals.apart_deg(angles_deg, truths_deg)), nan=np.inf)
    first_deg, second_deg = np.median(errors_deg, axis=0)
    return (
        f"{np.mean((errors_deg < WITHIN_DEG).all(axis=1)):6.1%} found, medians {first_deg:.3f}° and {second_deg:.3f}°"
    )


def main(windows: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    for name, (positions_m, field_deg, separations_deg) in ARRAYS.items():
        for echo in (False, True):
            for apart_deg in separations_deg:
                truths_deg = crowds.spaced_deg(rng, positions_m, windows, apart_deg)
                iq = crowds.crowd(rng, positions_m, truths_deg, echo=echo)
                bearings = crowds.bearings_of(iq, positions_m)
                (ours_deg,) = crowds.source_columns(bearings, truths_deg, "angle_deg")
                pairs = zip(music_deg(iq, positions_m, field_deg), truths_deg, strict=True)
                theirs_deg = np.array([own[crowds.matched(own, truth)] for own, truth in pairs])
                first, second = crowds.found_and_covered(bearings, truths_deg)[1]
                print(
                    f"{name}, {'an echo' if echo else 'independent'} {apart_deg}° away: "
                    f"ours {summary(ours_deg, truths_deg)}, within two sigmas {first:.1%} and {second:.1%}; "
                    f"MUSIC {summary(theirs_deg, truths_deg)}",
                    flush=True,
                )
        iq = crowds.crowd(rng, positions_m, crowds.spaced_deg(rng, positions_m, windows), errors=(5, 0.5))
        single = np.mean([len(bearing["sources"]) == 1 for bearing in crowds.bearings_of(iq, positions_m)])
        print(f"{name}, one source with 5° and 0.5 dB of channel error: one in {single:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    main(**vars(parser.parse_args()))
