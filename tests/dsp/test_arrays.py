from itertools import pairwise, product

import numpy as np
import pytest

from chestwave.dsp.arrays import (
    compute_interval_means,
    find_falling_crossings,
    find_segment_argmax,
    find_viterbi_path,
)

VALUES = np.array([0.0, 2, 4, 2, 0, 1, 3, 3])


def test_segment_argmax_returns_first_maximum():
    assert find_segment_argmax(VALUES, np.array([0, 3, 4]), np.array([7, 3, 7])).tolist() == [2, 3, 6]


def test_falling_crossing_is_interpolated_in_both_directions():
    crossings = find_falling_crossings(
        VALUES, np.array([1.0, 3, 1, 5]), np.array([2, 2, 6, 2]), np.array([7, 0, 7, 5])
    )
    assert crossings.tolist() == [3.5, 1.5, 7, 2]


def test_interval_mean_weights_partial_samples():
    assert compute_interval_means(VALUES, np.array([0.75]), np.array([1.5]), 2) == pytest.approx(
        (1 + 4) / 1.5
    )


@pytest.mark.parametrize("seed", range(5))
def test_viterbi_path_equals_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    scores, costs = rng.normal(size=(5, 3)), rng.uniform(0, 2, (3, 3))

    def score_path(path):
        return scores[range(5), path].sum() - sum(costs[step] for step in pairwise(path))

    assert tuple(find_viterbi_path(scores, costs)) == max(product(range(3), repeat=5), key=score_path)
