"""Small seeded networks, and tables for them."""

import numpy as np
import onnxruntime
import torch
from torch import nn

from tests import tables

CODES, NUMBERS = ["city", "floor"], ["a", "b", "c", "d"]


def flats(rows=400, seed=0):
    """Numbers, and two columns of codes that depend on them."""
    x, y = tables.numeric(rows, seed)
    noise = np.random.default_rng(seed + 1).normal(size=(2, rows))
    x = x.assign(city=np.digitize(x.a + noise[0], [-1, 0, 1]), floor=np.digitize(x.d + noise[1], [-0.5, 0.5]))
    return x[["a", "city", "b", "c", "floor", "d"]], y + np.array([2, -1, 1, -2])[x.city]


class Tabular(nn.Module):
    def __init__(self, outputs=1):
        super().__init__()
        self.tables = nn.ModuleList([nn.Embedding(4, 3), nn.Embedding(3, 2)])
        self.body = nn.Sequential(
            nn.Linear(9, 16), nn.BatchNorm1d(16), nn.GELU(), nn.Dropout(0.3), nn.Linear(16, outputs)
        )

    def forward(self, x_cat, x_num):
        looked_up = [table(x_cat[:, k]) for k, table in enumerate(self.tables)]
        return self.body(torch.cat([torch.cat(looked_up, dim=1), x_num], dim=1))


def tensors(frame):
    return torch.tensor(frame[CODES].to_numpy("int64")), torch.tensor(frame[NUMBERS].to_numpy("float32"))


def trained():
    """A `Tabular`, left in training mode as a training loop leaves it."""
    torch.manual_seed(0)
    (x, y), net = flats(seed=3), Tabular()
    optimiser = torch.optim.Adam(net.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        nn.functional.mse_loss(net(*tensors(x))[:, 0], torch.tensor(y.to_numpy("float32"))).backward()
        optimiser.step()
    return net


def dense(*tail, outputs=1):
    torch.manual_seed(1)
    norm = nn.BatchNorm1d(8)
    norm.running_mean.normal_(), norm.running_var.uniform_(0.5, 2), norm.weight.data.normal_()
    hidden = nn.Linear(4, 8), norm, nn.ReLU(inplace=True), nn.Dropout(), nn.Linear(8, 6, bias=False)
    return nn.Sequential(
        *hidden, nn.LeakyReLU(0.2), nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, outputs), *tail
    ).eval()


def matrix(frame):
    return (torch.tensor(frame.to_numpy("float32")),)


def caller(net, make=matrix):
    """The glue that a user would otherwise write, for the brute-force loop."""
    return lambda frame: net(*make(frame)).detach().numpy()


def exported(net, example, is_dynamic=True):
    rows = torch.export.Dim("rows")
    return torch.export.export(
        net, example, dynamic_shapes=[{0: rows}] * len(example) if is_dynamic else None
    )


def to_onnx(net, example, names, path="model.onnx", is_dynamic=True):
    axes = {name: {0: "rows"} for name in names} if is_dynamic else None
    torch.onnx.export(net, example, path, input_names=names, dynamic_axes=axes, dynamo=False)
    return path


def session(source):
    return onnxruntime.InferenceSession(source, providers=["CPUExecutionProvider"])
