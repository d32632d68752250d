"""A code decodes without noise, or says why not and what works."""

import re
import warnings

import pytest
import torch

import torchlink as tl
from torchlink.coding import LDPC, Polar
from torchlink.coding.ldpc.puncturing import iterations_needed
from torchlink.simulation import simulate_ber


def is_error_free(code, llr=1e4):
    bits = torch.randint(2, (32, code.k)).float()
    return torch.equal(code.decode(llr * (2 * code(bits) - 1)), bits)


def measure(code):
    link = tl.Link(tl.QAM(2), tl.OFDM(code.n, 0, 1), tl.AWGN(), tl.OneTap(), code=code)
    return simulate_ber(link, snr_db=[40], max_frames=32)[0]["bler"]


@pytest.mark.parametrize(
    ("k", "n", "iterations", "schedule", "cause"),
    [
        (243, 256, 20, "flooding", "needs more than code.iterations=20"),
        (243, 256, 3, "layered", "needs more than code.iterations=3"),
        (400, 440, 1, "flooding", "needs more than code.iterations=1"),
        (64, 128, 0, "layered", "needs more than code.iterations=0"),
        (64, 68, 20, "layered", "in any number of iterations"),
        (192, 203, 5, "flooding", "in any number of iterations"),
        (12, 13, 20, "flooding", "in any number of iterations"),
    ],
)
def test_ldpc_names_the_cause_and_values_that_work(k, n, iterations, schedule, cause):
    code = LDPC(k, n, iterations, schedule=schedule)
    with pytest.raises(ValueError, match=cause):
        tl.check(code)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert measure(code) > 0
    advice = str(caught[0].message).partition(". Use ")[2]
    changes = {key: int(value) for key, value in re.findall(r"code\.(\w+)=(\d+)", advice)}
    mended = LDPC(**{"k": k, "n": n, "iterations": iterations} | changes, schedule=schedule)
    with warnings.catch_warnings(action="error"):
        assert measure(mended) == 0


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize(("k", "n"), [(13, 15), (100, 108), (243, 257), (293, 309), (50, 250)])
def test_the_iterations_needed_are_the_decoders(k, n, schedule):
    needed = iterations_needed(LDPC(k, n).graph, schedule == "layered")
    assert is_error_free(LDPC(k, n, needed, schedule=schedule))
    assert not is_error_free(LDPC(k, n, needed - 1, schedule=schedule))


@pytest.mark.parametrize(("k", "n"), [(1, 2), (2, 2), (1, 1024), (127, 128), (1023, 1024)])
def test_polar_codes_decode_without_noise(k, n):
    assert all(is_error_free(Polar(k, n), llr) for llr in (10, 1e12))


def test_a_users_code_with_the_other_llr_sign_is_noticed_before_a_run():
    class Textbook(Polar):
        def decode(self, llr):
            return super().decode(-llr)

    with pytest.warns(UserWarning, match="error floor.*without noise.*positive for a 1"):
        measure(Textbook(8, 16))
