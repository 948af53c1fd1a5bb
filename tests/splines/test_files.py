"""Spline files."""

import random

import numpy as np
import pytest
import torch
from shared_data import ROOT
from zoo import BASES, BEZIERFOLDS, FOREIGN, SPHERE, Case, angle, close, over

import bezier_torch as bt


@over(BASES + BEZIERFOLDS)
def test_round_trip(case, tmp_path):
    spline, path = case.spline((3, 3), 2, closed=True, knots=[0.5, 1, 2]), tmp_path / "spline.pt"
    spline.save(path)
    loaded = bt.BezierSpline.load(path).to(spline.device)
    assert (loaded.manifold, loaded.degrees, loaded.closed) == (case.manifold, (3, 3), True)
    assert torch.equal(loaded.control_points, spline.control_points)
    assert torch.equal(loaded.knots, spline.knots)
    is_new = case.name.startswith(("hyperbolic", "poses", "product", "affine"))
    assert torch.load(path, weights_only=True)["version"] == 1 + is_new


def test_a_file_of_version_1_opens():
    spline = bt.BezierSpline.load(ROOT / "tests/fixtures/spline-v1.pt")
    assert spline.manifold == bt.Power(bt.SE3(rotation_weight=2.0), 1, [3.0])
    close(angle(spline(np.datetime64("2024-01-01T00:00:30"))), [0.4], 1e-6)


def test_a_foreign_manifold_must_be_passed(tmp_path):
    case, path = FOREIGN[0], tmp_path / "spline.pt"
    spline = case.spline(3)
    spline.save(path)
    with pytest.raises(ValueError, match="PoincareBall.*manifold="):
        bt.BezierSpline.load(path)
    with pytest.raises(ValueError, match="not on Sphere"):
        bt.BezierSpline.load(path, bt.Sphere())
    close(bt.BezierSpline.load(path, case.manifold).to(spline.device)(0.3), spline(0.3), 0)


def test_a_product_with_a_foreign_factor_must_be_passed(tmp_path):
    def product(factor):
        return bt.Product((bt.Sphere(), 3), (factor, 3))

    case, path = Case("", product(FOREIGN[0].manifold), (6,)), tmp_path / "spline.pt"
    spline = bt.BezierSpline(case.manifold, torch.cat([SPHERE.walk(4), FOREIGN[0].walk(4)], 1), 3)
    spline.save(path)
    with pytest.raises(ValueError, match="PoincareBall.*manifold="):
        bt.BezierSpline.load(path)
    close(bt.BezierSpline.load(path, case.manifold).to(spline.device)(0.3), spline(0.3), 0)


def test_newer_and_other_files_are_named(tmp_path):
    path = tmp_path / "spline.pt"
    SPHERE.spline(3).save(path)
    torch.save({**torch.load(path), "version": 3}, path)
    with pytest.raises(ValueError, match="version 3.*Upgrade"):
        bt.BezierSpline.load(path)
    torch.save(torch.zeros(3), path)
    with pytest.raises(ValueError, match="not a spline file"):
        bt.BezierSpline.load(path)


def test_damage_never_goes_unnoticed(tmp_path):
    spline, path, rng, refused = SPHERE.spline((3, 3), knots=[0.0, 1, 3]), tmp_path / "spline.pt", random.Random(0), 0
    spline.save(path)
    content = path.read_bytes()
    for _ in range(400):
        place = rng.randrange(len(content))
        path.write_bytes(content[:place] + (rng.randbytes(1) + content[place + 1 :]) * (rng.random() < 0.9))
        try:
            close(bt.BezierSpline.load(path)([0.5, 2.0]), spline([0.5, 2.0]), 1e-14)
        except ValueError as error:
            refused += "damaged" in str(error) or pytest.fail(str(error))
    assert refused > 100


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(_, file):
        file.write(b"half")
        raise OSError("The disk is full.")

    path = tmp_path / "spline.pt"
    path.write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="full"):
        SPHERE.spline(3).save(path)
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(path, b"old")]
