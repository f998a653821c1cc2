import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from support import normals

from tvchol.base.spread import in_turn
from tvchol.panel.geometry import stacked
from tvchol.pilot.neighbours import nearest, patches, spread_order

clouds = st.builds(normals, st.integers(2, 300), st.integers(1, 3), st.integers(0, 99))


@settings(max_examples=25)
@given(clouds)
def test_a_spread_order_covers_the_whole_early(points):
    order = spread_order(points, np.random.default_rng(0))
    assert sorted(order) == list(range(len(points)))
    first = points[order[: max(len(points) // 10, 2)]]
    assert cdist(points, first).min(axis=1).max() < 4 * pdist(first).min()


def test_points_in_one_place_are_all_ordered():
    assert sorted(spread_order(np.repeat(normals(3, 2), 5, axis=0), np.random.default_rng(0))) == list(range(15))


@settings(max_examples=25)
@given(clouds)
def test_neighbours_are_those_of_a_search_of_all_pairs(points):
    distance = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    count = min(3, len(points) - 1)
    np.testing.assert_array_equal(nearest(points, count, in_turn), distance.argsort()[:, :count])
    order = np.random.default_rng(0).permutation(len(points))
    position, found = order.argsort(), nearest(points, 20, in_turn, order)
    assert ((position[found] < position[:, None]) | (found < 0)).all()
    earlier = np.where(position < position[:, None], distance, np.inf)
    np.testing.assert_array_equal(found[order[1:], 0], earlier.argmin(axis=1)[order[1:]])


def test_a_sketchs_neighbours_are_exact_across_blocks():
    points = normals(2500, 30)
    distance = cdist(points, points) + np.diag(np.full(2500, np.inf))
    np.testing.assert_array_equal(nearest(points, 4, in_turn), distance.argsort()[:, :4])
    distance[np.triu_indices(2500)] = np.inf
    np.testing.assert_array_equal(nearest(points, 20, in_turn, np.arange(2500))[1:, 0], distance.argmin(axis=1)[1:])


@settings(max_examples=10)
@given(clouds)
def test_patches_hold_each_point_once(points):
    found = patches(points, 20)
    assert max(map(len, found)) <= 20
    assert sorted(np.concatenate(found)) == list(range(len(points)))


def test_neighbours_reach_across_the_date_line_and_the_pole():
    places = {"time": pd.date_range("2000", periods=2), "lat": [0.0, 30.0, 60.0, 88.0], "lon": np.arange(0.0, 360, 20)}
    frame, geometry = stacked(xr.DataArray(np.ones((2, 4, 18)), places))
    found = nearest(geometry.points(frame.columns), 17, in_turn)
    assert set(found[0, :2]) == {1, 17}
    assert set(found[54]) == set(range(55, 72))
