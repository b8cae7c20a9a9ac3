import numpy as np
import pytest

from alia_torch import ALiA
from alia_torch.files import memory

PAIR = "depth left.png right.png --max-disparity 6"


@pytest.fixture(autouse=True)
def no_solve(monkeypatch):
    monkeypatch.setattr(ALiA, "forward", lambda *_, **__: pytest.fail("the solve has started"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("denoise absent.png -o out.png", "absent.png: there is no such file"),
        ("denoise words.txt -o out.png", "words.txt: it is not an image"),
        ("denoise nan.npy -o out.npy", "nan.npy has NaN"),
        ("denoise noisy.png -o absent/out.png", "no folder"),
        ("denoise noisy.png -o .", "it is a folder"),
        ("denoise noisy.png -o out.xyz", "suffix"),
        ("denoise noisy.png -o noisy.png", "it is an input"),
        ("denoise noisy.png -o out.png --figure out.png", "two outputs"),
        ("denoise noisy.png -o out.png --figure out.xyz", "suffix"),
        ("denoise noisy.png -o out.png --checkpoint absent/state", "no folder"),
        ("denoise noisy.png -o out.png --checkpoint words.txt", "not a checkpoint"),
        ("denoise noisy.png -o out.png --bits 32", "8 or 16 bits"),
        ("denoise noisy.png -o out.png --truth left.png", "24x20 with 1 channel"),
        ("denoise noisy.png -o out.png --device cuda:99", "cuda:99 is not available"),
        ("denoise noisy.png -o out.png --device quantum", "quantum is not available"),
        ("denoise noisy.png -o out.png --backend quantum", "eager"),
        ("denoise counts.npy -o out.png", "runs from 200 to 200"),
        ("denoise cube.npy -o out.png", "a stack"),
        ("deblur noisy.png --kernel edge.txt --weight 1 -o out.png", "sums to 0"),
        ("deblur noisy.png --kernel counts.npy --weight 1 -o out.png", "larger than the image"),
        ("deblur noisy.png --kernel left.png --weight 1 -o out.png", "one grey matrix"),
        ("inpaint noisy.png -o out.png", "no pixel of noisy.png is missing"),
        ("inpaint noisy.png --mask left.png -o out.png", "left.png is 32x20"),
        ("inpaint nan.npy -o out.npy", "every pixel"),
        ("unmix cube.npy --spectra edge.txt -o out.npy", "has 5 bands"),
        ("unmix counts.npy --spectra edge.txt -o out.npy", "--size"),
        ("depth left.png noisy.png --max-disparity 6 -o out.pfm", "same size"),
        ("depth left.png right.png --max-disparity 32 -o out.pfm", "below the width"),
        ("depth --costs nan.npy --weight 1 -o out.pfm", "three axes"),
        (f"{PAIR} -o out.jpg", "--colour"),
        (f"{PAIR} -o out.pfm --truth clean.png", "the truth must be 32x20"),
        ("depth noisy.png noisy.png --max-disparity 6 -o out.pfm --truth clean.png", "--truth-scale"),
    ],
)
def test_bad_files_get_one_line_before_any_work(alia, folder, command, message):
    (folder / "words.txt").write_text("some words")
    (folder / "edge.txt").write_text("1 -1")
    np.save("nan.npy", np.full((6, 7), np.nan))
    np.save("counts.npy", np.full((30, 30), 200.0))
    np.save("cube.npy", np.ones((5, 6, 7)))
    before = {file: file.read_bytes() for file in folder.iterdir()}
    (line,) = alia(command, code=1).err.splitlines()
    assert line.startswith("alia: error: ") and message in line
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sharpen noisy.png", "invalid choice"),
        ("denoise noisy.png", "--output"),
        ("denoise noisy.png -o out.png --weight -1", "not negative"),
        ("denoise noisy.png -o out.png --weight nan", "finite"),
        ("denoise noisy.png -o out.png --max-iter 1.5", "whole number"),
        ("depth left.png", "RIGHT, --max-disparity, -o"),
        (f"{PAIR} --costs a.npy -o out.pfm", "takes the place"),
        ("depth --costs a.npy -o out.pfm", "--weight"),
        ("unmix a.npy --spectra b.txt -o out.npy --materials 3-1", "4-10,15"),
    ],
)
def test_bad_options_get_one_line(alia, command, message):
    (line,) = alia(command, code=2).err.splitlines()
    assert message in line


def test_a_job_too_large_is_refused_with_its_size(alia, monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda: [1e9])
    np.save("large.npy", np.zeros((500, 2000), np.uint8))
    (line,) = alia("depth large.npy large.npy --max-disparity 999 -o out.pfm", code=1).err.splitlines()
    assert "GB of memory" in line and "lower --max-disparity" in line
