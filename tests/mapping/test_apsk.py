"""APSK against the tables of DVB-S2, and its searched labels against brute force."""

import itertools

import numpy as np
import pytest
import torch
from support import assert_close, refused

import torchlink as tl
from torchlink.mapping import union_bound

# The ring and the angle in degrees of each label, as in ETSI EN 302 307.
RINGS_16 = [1] * 12 + [0] * 4
DEGREES_16 = [45, -45, 135, -135, 15, -15, 165, -165, 75, -75, 105, -105, 45, -45, 135, -135]
RINGS_32 = [1] * 8 + [2] * 8 + [1, 0] * 4 + [2] * 8
DEGREES_32 = [
    *(45, 75, -45, -75, 135, 105, -135, -105),
    *(22.5, 67.5, -45, -90, 135, 90, -157.5, -112.5),
    *(15, 45, -15, -45, 165, 135, -165, -135),
    *(0, 45, -22.5, -67.5, 157.5, 112.5, 180, -135),
]


@pytest.mark.parametrize(
    ("ratio", "radii", "rings", "degrees"),
    [
        (None, [1, 2.85], RINGS_16, DEGREES_16),
        (3.15, [1, 3.15], RINGS_16, DEGREES_16),
        (None, [1, 2.84, 5.27], RINGS_32, DEGREES_32),
        ([2.53, 4.3], [1, 2.53, 4.3], RINGS_32, DEGREES_32),
    ],
)
def test_the_points_and_labels_are_those_of_dvb_s2(ratio, radii, rings, degrees):
    expected = np.array(radii)[rings] * np.exp(1j * np.radians(degrees))
    expected /= np.sqrt(np.mean(abs(expected) ** 2))
    assert_close(tl.APSK(len(rings), ring_ratio=ratio).points, torch.tensor(expected).cfloat())


@pytest.mark.parametrize("order", [2, 4, 8])
def test_the_search_finds_the_gray_code_of_one_ring(order):
    assert_close(union_bound(tl.APSK(order), 0.1) / union_bound(tl.PSK(order), 0.1), 1.0)


def test_no_labels_of_two_rings_are_better_than_the_searched_ones():
    points = tl.APSK(8, rings=[3, 5]).points.numpy()
    distances = abs(points[:, None] - points) ** 2 + 100 * np.eye(8)
    confusion = np.exp(-4 * distances / distances.min(1).mean())
    labels = np.array([(0, *rest) for rest in itertools.permutations(range(1, 8))])
    wrong_bits = np.array([0, 1, 1, 2, 1, 2, 2, 3])[labels[:, :, None] ^ labels[:, None]]
    costs = (confusion * wrong_bits).sum((1, 2))
    assert costs[0] == pytest.approx(costs.min())


def test_trained_rings_keep_their_angles_and_the_power():
    mapper = tl.APSK(32, trainable="rings")
    [scales] = mapper.parameters()
    scales.data = torch.tensor([1.0, 2.53 / 2.84, 4.3 / 5.27]).log() + 0.3
    assert_close(mapper.points, tl.APSK(32, ring_ratio=[2.53, 4.3]).points)
    fixed = tl.APSK(32)
    fixed.load_state_dict(mapper.state_dict())
    assert_close(fixed.points, mapper.points)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"order": 128}, "give mapper.rings"),
        ({"order": 512}, "use QAM"),
        ({"rings": [4, 11]}, "must add up to order=16"),
        ({"rings": [1, 15]}, "2 points or more"),
        ({"ring_ratio": 0.5}, "must rise"),
        ({"ring_ratio": float("nan")}, "must rise"),
        ({"order": 32, "ring_ratio": 2.8}, "one ratio for each ring"),
        ({"trainable": "points"}, "true, false or rings"),
    ],
)
def test_bad_rings_are_refused(keys, words):
    with pytest.raises(ValueError, match=words):
        tl.APSK(**keys)


def test_a_config_names_the_key_of_a_bad_ratio(tmp_path):
    assert "mapper.ring_ratio=" in refused(
        "mapper=apsk", "mapper.ring_ratio=[2,3]", folder=tmp_path
    )
