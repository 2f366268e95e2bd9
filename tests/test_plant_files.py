"""Plants in .json, .mat and .npz files."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from jaxal.errors import InputError
from jaxal.files.arrays import read_arrays
from jaxal.files.plant_file import read_plant_file

A = [[0.9, 0.1], [0.0, 0.8]]
PUBLISHED = Path(__file__).parents[2] / "shared" / "plants"


def test_every_format_gives_the_same_plant(tmp_path):
    plant = {"A": A, "B": [0, 2], "name": "tank", "dt": 0.1}
    (tmp_path / "p.JSON").write_text(json.dumps(plant), encoding="utf-16")
    np.savez(tmp_path / "p.npz", **plant)
    savemat(tmp_path / "p.mat", plant | {"A": csc_array(A)})
    savemat(tmp_path / "struct.mat", {"sys": {"a": A, "b": [0, 2]}, "name": "tank"})
    for path in tmp_path.iterdir():
        read = read_plant_file(path)
        assert (read.A.tolist(), read.B.tolist(), read.name) == (A, [[0], [2]], "tank")
        assert read.B.dtype == np.float64


@pytest.mark.parametrize(("given", "B"), [(2, [[2]]), ([1, 2], [[1, 2]])])
def test_a_scalar_plant(tmp_path, given, B):
    (tmp_path / "p.json").write_text(json.dumps({"A": 0.5, "B": given}))
    plant = read_plant_file(tmp_path / "p.json")
    assert (plant.A.tolist(), plant.B.tolist(), plant.name) == ([[0.5]], B, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"A": [[1, 2], [3]], "B": [1, 1]}', "row 2 of A has length 1"),
        ('{"A": [[1, "x"], [3, 4]], "B": [1, 1]}', 'A, row 1, column 2 is "x"'),
        ('{"A": 1, "B": true}', "B, row 1, column 1 is true"),
        ('{"A": [[1, 2], [NaN, 4]], "B": [1, 1]}', "A, row 2, column 1 is nan"),
        ('{"A": 1, "C": 1}', "no B; it holds A, C"),
        ('{"A": 1, "B": 1, "A": 2}', '"A" appears twice'),
        ('{"A": [[1, 2]], "B": 1}', "must be square"),
        ('{"A": [[1, 2], [3, 4]], "B": [1, 2, 3]}', "B is 3×1, but A has 2 states"),
        ('{"A": [], "B": 1}', "A is empty"),
        ('{"A": 1,\n"B": }', "line 2, column 6"),
        ("[1]", "one object"),
    ],
)
def test_bad_json_is_named(tmp_path, text, message):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_plant_file(tmp_path / "p.json")


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.savez(tmp_path / "p.npz", A=np.array([{}]), B=1)
    with pytest.raises(InputError, match="A is an object"):
        read_plant_file(tmp_path / "p.npz")


def test_a_v73_file_gets_the_cure(tmp_path):
    (tmp_path / "p.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512))
    with pytest.raises(InputError, match="'-v7'"):
        read_plant_file(tmp_path / "p.mat")


def test_the_limit_applies_to_the_unpacked_size(tmp_path):
    np.savez_compressed(tmp_path / "dense.npz", A=np.zeros((300, 300)))
    savemat(tmp_path / "dense.mat", {"A": np.zeros((300, 300))}, do_compression=True)
    savemat(tmp_path / "sparse.mat", {"A": csc_array((300, 300))})
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="unpacks"):
            read_arrays(path, 100_000)


@pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the published plants are not here")
def test_published_plants():
    for path in PUBLISHED.glob("*.json"):
        plant, expected = read_plant_file(path), json.loads(path.read_text())
        assert (plant.A.tolist(), plant.B.tolist()) == (expected["A"], expected["B"])
