"""The 5G LDPC code against Sionna, and against belief propagation as the textbooks write it."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from fake_cuda import fake_cuda
from support import assert_close, sionna

from torchlink import interop
from torchlink.coding import LDPC, Polar
from torchlink.coding.ldpc.graph import TannerGraph

pytestmark = pytest.mark.filterwarnings("ignore:Effective coderate")
both_schedules = pytest.mark.parametrize("schedule", ["flooding", "layered"])

LIFTINGS = sorted(z for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if (z := a << j) <= 384)
# Each side of the rules for the graph and its columns, and each set of shifts in both graphs.
SIZES = [
    *[(12, 13), (12, 60), (19, 20), (192, 400), (193, 965), (292, 320), (293, 320), (560, 900)],
    *[(561, 900), (640, 1000), (641, 1000), (670, 1000), (671, 1000), (1024, 2048)],
    *[(3824, 19120), (3825, 11475), (3840, 15360), (8448, 8893)],
    *[(22 * z - 3, 30 * z) for z in (14, 15, 16, 18, 20, 22, 24, 26)],
    *[(6 * z - 1, 29 * z - 5) for z in (8, 9, 10, 11, 12, 13, 14, 15)],
    *[(22 * z, 66 * z) for z in (176, 192, 208, 224, 240, 256, 288, 320)],
]


def received(code, words, ebn0_db):
    """Random messages, and their LLRs after BPSK in white noise."""
    bits = torch.randint(2, (words, code.k)).float()
    variance = code.n / (2 * code.k) * 10 ** (-ebn0_db / 10)
    return bits, 2 * (2 * code(bits) - 1 + variance**0.5 * torch.randn(words, code.n)) / variance


def failures(decided, bits):
    return int((decided != bits).any(-1).sum())


@pytest.mark.parametrize(("k", "n"), SIZES)
def test_codewords_are_sionnas(k, n):
    bits = torch.randint(2, (3, k)).float()
    assert torch.equal(LDPC(k, n)(bits), sionna().fec.ldpc.LDPC5GEncoder(k, n)(bits))


def test_codewords_meet_all_checks_at_every_lifting_size():
    seen = set()
    sizes = [(c * z, 5 * c * z) for z in LIFTINGS for c in (6, 8, 9, 10) if 12 <= c * z <= 3840]
    for k, n in sizes + [(22 * z, 30 * z) for z in LIFTINGS]:
        code = LDPC(k, n)
        if (key := (code.graph.base, code.graph.lifting)) not in seen:
            seen.add(key)
            variables = code.encoder(torch.randint(2, (2, k))).numpy()
            assert not any((variables[:, row].sum(1) % 2).any() for row in code.graph.rows)
    assert {z for _, z in seen} == set(LIFTINGS)


@pytest.mark.parametrize(
    ("k", "n", "key"),
    [(11, 22, "k"), (8449, 16000, "k"), (96, 100, "n"), (100, 501, "n"), (3830, 12000, "n")],
)
def test_sizes_that_sionna_refuses_are_refused_by_name(k, n, key):
    with pytest.raises(ValueError):
        sionna().fec.ldpc.LDPC5GEncoder(k, n)
    with pytest.raises(ValueError, match=f"^{key}=.*use"):
        LDPC(k, n)


@pytest.mark.parametrize("k", [12, 19, 292, 293, 3824, 3825, 3841, 8448])
def test_the_range_that_a_refusal_names_is_accepted(k):
    with pytest.raises(ValueError, match="use n from") as refusal:
        TannerGraph(k, k)
    low, _, high = str(refusal.value).split()[-3:]
    TannerGraph(k, int(low)), TannerGraph(k, int(high))


def test_other_mistakes_are_refused():
    for match, mistake in {
        "did you mean layered": lambda: LDPC(64, 128, schedule="layerd"),
        "iterations=-1": lambda: LDPC(64, 128, -1),
        "give 64": lambda: LDPC(64, 128)(torch.zeros(128)),
        "give 128": lambda: LDPC(64, 128).decode(torch.zeros(256)),
        "use code=ldpc": lambda: Polar(4, 8).refine(torch.zeros(8)),
    }.items():
        with pytest.raises(ValueError, match=match):
            mistake()


@pytest.mark.parametrize(
    ("k", "n", "ebn0_db", "words"), [(20, 24, 4, 1000), (100, 300, 1, 100), (700, 900, 2.4, 40)]
)
def test_flooding_decides_as_sionna_does_even_where_it_fails(k, n, ebn0_db, words):
    code = LDPC(k, n)
    bits, llr = received(code, words, ebn0_db)
    expected = sionna().fec.ldpc.LDPC5GDecoder(sionna().fec.ldpc.LDPC5GEncoder(k, n))(llr)
    assert failures(expected, bits) > words // 10
    assert failures(code.decode(llr), expected) <= 1


def test_flooding_decides_as_sionna_does_under_fading():
    code = LDPC(64, 128)
    gains = torch.randn(500, 4, dtype=torch.cfloat).abs().repeat_interleave(32, -1)
    bits = torch.randint(2, (500, 64)).float()
    llr = 2 * gains * (gains * (2 * code(bits) - 1) + 0.45 * torch.randn(500, 128)) / 0.45**2
    expected = sionna().fec.ldpc.LDPC5GDecoder(sionna().fec.ldpc.LDPC5GEncoder(64, 128))(llr)
    assert failures(expected, bits) > 25
    assert failures(code.decode(llr), expected) <= 2


def test_layered_needs_half_the_iterations():
    flooding = LDPC(1024, 2048)
    bits, llr = received(flooding, 512, 1.25)
    layered = LDPC(1024, 2048, 10, schedule="layered")
    assert 0 < failures(layered.decode(llr), bits) < failures(flooding.decode(llr), bits)


def textbook(code, llr):
    """The extrinsic LLRs of one word by the tanh rule, one check at a time."""
    sent = np.r_[code.graph.sent]
    total = np.zeros(code.graph.size)
    total[sent], total[code.graph.fillers] = llr, -20
    checks = [check for layer in code.graph.layers() for check in layer.T]
    messages = [np.zeros(len(check)) for check in checks]
    for _ in range(code.iterations):
        source = total if code.schedule == "layered" else total.copy()
        for check, message in zip(checks, messages, strict=True):
            means = np.tanh((message - source[check]) / 2)
            answer = [-2 * np.arctanh(np.delete(means, i).prod()) for i in range(len(check))]
            total[check] += answer - message
            message[:] = answer
    return total[sent] - llr


@both_schedules
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_soft_output_is_the_tanh_rule(schedule, dtype):
    code = LDPC(30, 77, 3, schedule=schedule).to(dtype)
    llr = received(code, 1, -1)[1][0]
    extrinsic, _, done = code.refine(llr)
    assert not done and extrinsic.dtype == dtype and extrinsic.abs().max() > 0.5
    assert_close(extrinsic, textbook(code, llr.double().numpy()))


def test_soft_output_is_sionnas():
    code = LDPC(300, 400, 5)
    llr = received(code, 8, 1.5)[1]
    options = {"hard_out": False, "return_infobits": False, "num_iter": 5}
    ldpc = sionna().fec.ldpc
    posterior = ldpc.LDPC5GDecoder(ldpc.LDPC5GEncoder(300, 400), **options)(llr)
    assert_close(code.refine(llr).extrinsic, posterior - llr, 2e-3)


@both_schedules
def test_done_means_a_codeword(schedule):
    code = LDPC(200, 410, schedule=schedule)
    bits, llr = received(code, 100, 1.3)
    extrinsic, decided, done = code.refine(llr)
    assert 20 < done.sum() < 95 and torch.equal(decided, code.decode(llr))
    assert torch.equal(decided[done], bits[done])
    assert torch.equal((llr + extrinsic > 0)[done], code(bits)[done].bool())


@both_schedules
@pytest.mark.parametrize("iterations", [0, 1, 5])
def test_knowing_nothing_is_not_done(schedule, iterations):
    extrinsic, _, done = LDPC(64, 128, iterations, schedule=schedule).refine(torch.zeros(2, 128))
    assert not done.any() and not extrinsic.any()


@both_schedules
def test_a_word_does_not_depend_on_its_batch_or_on_threads(schedule, monkeypatch):
    code = LDPC(100, 210, 12, schedule=schedule)
    llr = received(code, 67, 2)[1]
    together = code.refine(llr)
    with ThreadPoolExecutor(4) as pool:
        apart = list(pool.map(code.refine, llr.split([1, 1, 2, 7, 23, 33])))
    assert all(map(torch.equal, together, map(torch.cat, zip(*apart, strict=True))))
    monkeypatch.setattr("torchlink.coding.ldpc.code.CPU_MESSAGES", 20000)
    assert all(map(torch.equal, together, code.refine(llr)))


@both_schedules
def test_huge_llrs_decode_and_a_nan_stays_in_its_word(schedule):
    code = LDPC(500, 1500, schedule=schedule)
    bits = torch.randint(2, (4, 500)).float()
    llr = (2 * code(bits) - 1) * torch.tensor([[1e4], [1e38], [torch.inf], [5]])
    llr[:, [3, -1]] *= -1  # no check can overrule the last bit, so all iterations run
    llr[3, 9] = torch.nan
    extrinsic, decided, done = code.refine(llr)
    assert torch.equal(decided[:3], bits[:3]) and extrinsic[:3].isfinite().all()
    assert extrinsic[3].isnan().any() and not done[3]


@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 3)])
def test_any_batch_shape_and_bit_type(batch):
    code, bits = LDPC(20, 50), torch.rand(*batch, 20) < 0.5
    llr = (8 * code(bits) - 4).requires_grad_()
    extrinsic, decided, done = code.refine(llr)
    assert extrinsic.shape == llr.shape and done.shape == batch and done.all()
    assert torch.equal(decided, bits.float()) and torch.equal(code.decode(llr), decided)


@both_schedules
def test_autocast_changes_nothing(schedule):
    code = LDPC(64, 128, schedule=schedule)
    bits, llr = received(code, 16, 2)
    expected = code(bits), *code.refine(llr)
    for dtype in (torch.bfloat16, torch.float16):
        with torch.autocast("cpu", dtype):
            torch.testing.assert_close((code(bits), *code.refine(llr)), expected, atol=0, rtol=0)
            assert code.refine(llr.to(dtype)).extrinsic.dtype == torch.float32


@both_schedules
def test_runs_without_values(schedule):
    def outputs(code, device):
        words = code(torch.zeros(3, 64, device=device))
        return itertools.chain([words, code.decode(words)], code.refine(words))

    with fake_cuda(LDPC(64, 128, 2, schedule=schedule)) as code:
        assert all(output.is_cuda for output in outputs(code, "cuda"))
    code = LDPC(64, 128, 2, schedule=schedule).to("meta")
    assert all(output.is_meta for output in outputs(code, "meta"))


def test_results_are_ordinary_tensors():
    code, weight = LDPC(20, 50), torch.ones((), requires_grad=True)
    llr = torch.randn(3, 50)
    results = code.decode(llr), *code.refine(llr)
    sum((weight * result).sum() for result in results).backward()


def test_the_released_name_and_state():
    assert interop.LDPC is LDPC and LDPC(64, 128).state_dict() == {}
    assert LDPC.soft_output and not Polar.soft_output
