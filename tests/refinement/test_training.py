"""The command that remakes the weights, in a few steps on one small scan."""

import numpy as np
import pytest
import torch

from mpgrecon.refinement.network import Network as Exported
from training import examples, fitting
from training.network import Network, export


def test_training_is_seeded_resumes_and_exports_what_it_trained(tmp_path, monkeypatch):
    torch.set_num_threads(1)
    monkeypatch.setattr(examples, "SIDES", (60, 64))
    for name, value in {"SIDE": 16, "BATCH": 2, "SAVE_EVERY": 2, "WARM_UP": 1}.items():
        monkeypatch.setattr(fitting, name, value)
    (tmp_path / "again").mkdir()
    example, again = (
        examples.Example.load(examples.make(folder, examples.PHANTOMS, 0))
        for folder in (tmp_path, tmp_path / "again")
    )
    assert np.array_equal(example.error, again.error)
    assert 0 < example.error.std() < 0.3 * example.inputs.image.std()
    patches = fitting.Patches([example], [1])
    stage = fitting.Stage(steps=4, rate=1e-3, seed=0, gated=True, mean_weight=1)

    def trained(name):
        torch.manual_seed(0)
        fitting.fit(network := Network(), patches, stage, tmp_path / name)
        return network

    whole, batch, calls = trained("whole.pt"), patches.batch, iter(range(3))
    with monkeypatch.context() as interrupted, pytest.raises(StopIteration):
        interrupted.setattr(patches, "batch", lambda random: (next(calls), batch(random))[1])
        trained("resumed.pt")
    for one, other in zip(whole.parameters(), trained("resumed.pt").parameters(), strict=True):
        assert torch.equal(one, other)

    export(whole, tmp_path / "weights.onnx")
    height, width = (slice(side // 4 * 4) for side in example.error.shape[1:])
    patch = example.inputs.patch(0, height, width)
    with torch.no_grad():
        expected = whole(**{key: torch.tensor(each[None]) for key, each in patch.items()})[0, 0]
    parts = {key: getattr(example.inputs, key)[:, height, width] for key in examples.VOLUME_FIELDS}
    inputs = type(example.inputs)(**vars(example.inputs) | parts)
    found = Exported(tmp_path / "weights.onnx").correction(inputs, range(1))[0]
    assert np.abs(found - expected.numpy()).max() < 1e-3 * expected.abs().max()
