from pathlib import Path

import numpy as np
import pytest

from pdpdoa.estimation import Estimator, InputError, Table
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.pdp.pattern import Lines, all_pairs, count_lines, neighbour_pairs

from support.signals import ARRAYS, HALF_WAVE_M, PLANES, steering

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.mark.parametrize(("edge_deg", "counts"), [(70, [21, 109, 515, 5, 41, 201]), (90, [21, 113, 539, 5, 45, 213])])
def test_line_counts_match_the_paper(edge_deg, counts):
    geometries = [ideal_array(positions_m, 1e9, (-edge_deg, edge_deg)) for positions_m in ARRAYS.values()]
    assert [count_lines(geometry, all_pairs(geometry)) for geometry in geometries] == counts
    assert [len(Lines.build(geometry, all_pairs(geometry))) for geometry in geometries] == counts


def test_figure_1_has_five_lines():
    geometry = ideal_array(np.array([0, 2.3, 5.18]) * HALF_WAVE_M, 1e9, (-90, 90))
    assert len(Lines.build(geometry, neighbour_pairs(geometry))) == 5


def test_highest_sidelobes():
    found = [ideal_array(positions_m, 1e9).highest_sidelobe for positions_m in ARRAYS.values()]
    np.testing.assert_allclose(found, [0.990, 0.898, 0.617, 0.897, 0.768, 0.557], atol=1e-3)


@pytest.mark.parametrize("frequency_hz", [3e8, 1e9, 1.4e9])
@pytest.mark.parametrize("fov_deg", [(-70, 70), (20, 60)])
def test_one_table_serves_other_frequencies(frequency_hz, fov_deg):
    table = Table.build(ideal_array(ARRAYS["r2-8"], 1e9, fov_deg))
    geometry = ideal_array(ARRAYS["r2-8"], frequency_hz, fov_deg)
    fresh = Lines.build(geometry, neighbour_pairs(geometry))
    np.testing.assert_array_equal(table.lines_for(geometry).unwrapping_cycles(), fresh.unwrapping_cycles())


def test_a_table_of_format_1_still_opens():
    table = Table.load(SAMPLES / "table-v1.wpdp")
    positions_m = [0.0, 0.06, 0.36, 0.6]
    result = Estimator(positions_m, 1e9, table=table).estimate(steering(positions_m, -33))
    assert result.angle_deg[0] == pytest.approx(-33, abs=1e-3)


def test_a_table_of_format_2_still_opens():
    table = Table.load(SAMPLES / "table-v2.wpdp")
    positions_m = [[0, 0], [0.12, 0], [0.48, 0], [0, 0.135], [0, 0.39]]
    for frequency_hz in (1e9, 0.7e9):
        estimator = Estimator(positions_m, frequency_hz, (90, 270), table=table, elevation_deg=(0, 60))
        result = estimator.estimate(steering(positions_m, -170, frequency_hz, 40))
        assert (result.angle_deg[0], result.elevation_deg[0]) == pytest.approx((-170, 40), abs=0.01)
    with pytest.raises(InputError, match="its elevation_deg"):
        Estimator(positions_m, 1e9, (90, 270), table=table)


def test_the_cells_and_sidelobes_of_planes():
    angles_deg = np.arange(-180, 180, 0.25)
    for name in ("5 at 1.25", "7 at 1.5", "9 at 2", "L"):
        geometry = ideal_array(PLANES[name], 1e9)
        cells = Table.build(geometry).lines
        baselines = np.diff(PLANES[name][cells.pairs], axis=1)[:, 0] / (2 * HALF_WAVE_M)
        turns = np.rint(baselines @ [np.sin(np.radians(angles_deg + 0.01)), np.cos(np.radians(angles_deg + 0.01))])
        assert set(map(tuple, turns.T)) <= set(map(tuple, cells.unwrapping_cycles()))
        alike = np.abs(steering(PLANES[name], angles_deg).conj().T @ steering(PLANES[name], angles_deg))
        is_peak = (alike >= np.roll(alike, 1, 1)) & (alike >= np.roll(alike, -1, 1)) & ~np.eye(len(alike), dtype=bool)
        assert geometry.highest_sidelobe == pytest.approx(alike[is_peak].max() / geometry.elements, abs=2e-3)


@pytest.mark.parametrize("positions_m", [[0, 0.06, 0.36], [[0, 0], [0.25, 0], [0, 0.125]]], ids=["line", "plane"])
def test_any_changed_byte_is_refused_by_name(tmp_path, positions_m):
    path = tmp_path / "roof.wpdp"
    Table.build(ideal_array(positions_m, 1e9)).save(path)
    good = path.read_bytes()
    for at in range(len(good)):
        if not good[at - 15 : at].isdigit():  # The seventeenth digit of a float may not change its value.
            path.write_bytes(good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
            with pytest.raises(InputError, match=r"roof\.wpdp"):
                Table.load(path)


def test_a_table_for_another_array_is_refused():
    with pytest.raises(InputError, match="another geometry: its positions_m"):
        Estimator([0, 0.07, 0.36], 1e9, table=Table.build(ideal_array([0, 0.06, 0.36], 1e9)))
