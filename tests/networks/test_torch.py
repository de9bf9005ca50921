"""PyTorch modules as they are, against the brute-force loop."""

import copy
import json
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from torch import nn

from ghostspark import GhostsparkError, relevance, select
from tests import brute, tables
from tests.networks import nets

pytestmark = [pytest.mark.networks, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


def saved(save, path):
    return lambda net, example: (save(net, example, path), path)[1]


FORMS = {
    "module": lambda net, example: net,
    "compiled": lambda net, example: torch.compile(net, backend="eager"),
    "scripted": lambda net, example: torch.jit.script(net),
    "traced": torch.jit.trace,
    "exported": nets.exported,
    "exported for three rows": lambda net, example: nets.exported(net, example, is_dynamic=False),
    "the module of an export": lambda net, example: nets.exported(net, example).module(),
    "pickled file": saved(lambda net, example, path: torch.save(net, path), "model.pt"),
    "script file": saved(lambda net, example, path: torch.jit.trace(net, example).save(path), "model.bin"),
    "export file": saved(
        lambda net, example, path: torch.export.save(nets.exported(net, example), path), "m.pt2"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_network_with_embeddings(form):
    net, (x, _) = nets.trained().eval(), nets.flats(120)
    result = relevance(FORMS[form](net, nets.tensors(x[:3])), x)
    brute.assert_same(result, brute.matrix(nets.caller(net, nets.tensors), x, categorical=nets.CODES), 1e-5)
    assert result.scorer == "predict"
    assert any("3 rows at a time" in text for text in result.warnings) == ("three" in form)


@pytest.mark.parametrize("form", FORMS)
def test_a_plain_stack_gets_the_shortcut(form):
    net, (x, _) = nets.dense(), tables.numeric()
    result = relevance(FORMS[form](net, nets.matrix(x[:3])), x, features=list(x))
    brute.assert_same(result, brute.matrix(nets.caller(net), x), 1e-5)
    assert (result.scorer, result.warnings) == ("network", [])


def test_the_callers_module_is_left_as_it_was():
    net, (x, y) = nets.trained(), nets.flats()
    net.tables.eval()
    before, random_state = copy.deepcopy(net), torch.get_rng_state()
    gradients = [parameter.grad.clone() for parameter in net.parameters()]
    result = relevance(net, x)
    assert select(net, x.assign(y=y), target="y").keep
    assert [part.training for part in net.modules()] == [part.training for part in before.modules()]
    assert all(torch.equal(value, before.state_dict()[name]) for name, value in net.state_dict().items())
    assert all(torch.equal(parameter.grad, old) for parameter, old in zip(net.parameters(), gradients))
    assert torch.is_grad_enabled() and torch.equal(torch.get_rng_state(), random_state)
    brute.assert_same(result, relevance(before.eval(), x))


class Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nets.trained().eval()


class OneTensor(Wrapped):
    def forward(self, x):
        return self.net(x[:, [1, 4]].long(), x[:, [0, 2, 3, 5]]).squeeze()


class NumbersFirst(Wrapped):
    def forward(self, first, second=None, verbose=False):
        return self.net(second, first), "attention"


class ByName(Wrapped):
    def forward(self, floor, city, rest):
        return {"logits": self.net(torch.stack([city, floor], dim=1), rest)}


class ReadsFrames(Wrapped):
    def forward(self, frame):
        return self.net(*nets.tensors(frame)).detach().numpy()


class HasPredict(Wrapped):
    def forward(self, x):
        return x.sum(dim=1)

    def predict(self, frame):
        return self.net(*nets.tensors(frame)).detach().numpy()


@pytest.mark.parametrize("kind", [OneTensor, NumbersFirst, ByName, ReadsFrames, HasPredict])
def test_the_ways_that_modules_take_their_codes(kind):
    x, _ = nets.flats(200)
    expected = brute.matrix(nets.caller(nets.trained().eval(), nets.tensors), x, categorical=nets.CODES)
    brute.assert_same(relevance(kind(), x), expected, 1e-5)


class Finishes(nn.Module):
    """A dense network, whose answer `finish` makes from its inputs and its outputs."""

    def __init__(self, finish=lambda x, out: out):
        super().__init__()
        self.net, self.finish = nets.dense(), finish

    def forward(self, x, y=None):
        return self.finish(x, self.net(x)) if y is None else y


@pytest.mark.parametrize(
    "finish",
    [
        lambda x, out: {"hidden": x, "class_probs": out},
        lambda x, out: namedtuple("Answer", "hidden logits")(x, out),
    ],
)
def test_the_scores_are_found_among_several_outputs(finish):
    x, _ = tables.numeric()
    brute.assert_same(relevance(Finishes(finish), x), brute.matrix(nets.caller(nets.dense()), x), 1e-5)


@pytest.mark.parametrize(
    ("predict", "gives_labels"),
    [
        (lambda net, rows: net(*nets.matrix(rows)).numpy(), False),
        (lambda net, loader: [net(x) for x, _ in loader], False),
        (lambda net, rows: (net(*nets.matrix(rows))[:, 0] > 0).long().numpy(), True),
    ],
)
def test_a_modules_own_predict(predict, gives_labels):
    x, _ = tables.numeric()
    result = relevance(type("Own", (Finishes,), {"predict": predict})(), x)
    assert any("gives labels" in text for text in result.warnings) == gives_labels
    if not gives_labels:
        brute.assert_same(result, brute.matrix(nets.caller(nets.dense()), x), 1e-5)


def test_an_argument_for_the_target_takes_no_spare_column():
    x, y = tables.numeric()
    with pytest.raises(GhostsparkError, match="cannot be filled"):
        relevance(Finishes(), x.assign(y=y))


def test_an_export_in_training_mode_leaves_its_module_alone():
    net, (x, _) = nets.dense().train(), tables.numeric()
    program = nets.exported(net, nets.matrix(x))
    before = net[1].running_mean.clone()
    assert any("evaluation mode" in text for text in relevance(program, x).warnings)
    assert torch.equal(net[1].running_mean, before)


def test_codes_may_be_declared_or_be_pandas_categories():
    net, (x, _) = nets.trained().eval(), nets.flats(200)
    x["b"] = (3 * x.b).round().astype(int)
    expected = brute.matrix(nets.caller(net, nets.tensors), x, categorical=nets.CODES)
    with pytest.raises(GhostsparkError, match="list the columns of codes in `categorical`"):
        relevance(net, x)
    brute.assert_same(relevance(net, x.astype(float), categorical=nets.CODES), expected, 1e-5)
    named = x.assign(city=pd.Categorical.from_codes(x.city, [*"dbca"]), floor=x.floor.astype("category"))
    brute.assert_same(result := relevance(net, named), expected, 1e-5)
    assert any("pandas codes of 'city'" in text for text in result.warnings)
    reordered = named.assign(floor=named.floor.cat.reorder_categories([2, 1, 0]))
    assert any(
        "values of the pandas categories 'floor'" in text for text in relevance(net, reordered).warnings
    )
    with pytest.raises(GhostsparkError, match="'city' are not numbers"):
        relevance(net, named.astype({"city": str}))


def test_tensors_that_fit_either_way_round_are_not_guessed():
    class Either(nn.Module):
        def forward(self, first, second):
            return first.float().sum(dim=1) * 2 + second.float().sum(dim=1)

    with pytest.raises(GhostsparkError, match="either of 'first', 'second'"):
        relevance(Either(), nets.flats()[0])


@pytest.mark.parametrize("response", ["probability", "margin"])
@pytest.mark.parametrize(
    ("outputs", "tail"),
    [(1, None), (1, nn.Sigmoid()), (2, None), (2, nn.Softmax(1)), (3, None), (3, nn.LogSoftmax(1))],
)
def test_logits_and_probabilities_give_the_same(outputs, tail, response):
    (x, y), logits = tables.numeric(), nets.caller(nets.dense(outputs=outputs))

    def probabilities(frame):
        scores = logits(frame).astype(float)
        return special.softmax(np.hstack([0 * scores, scores]) if outputs == 1 else scores, axis=1)

    rows = x.assign(y=pd.qcut(y, max(outputs, 2), labels=False))
    net = nets.dense(*filter(None, [tail]), outputs=outputs)
    result, expected = (
        relevance(model, rows, target="y", response=response) for model in (net, probabilities)
    )
    brute.assert_same(result, expected, 1e-5)
    assert result.scorer == "network"
    assert result.performance["model"] == pytest.approx(expected.performance["model"], rel=1e-5)


def test_a_classifier_is_known_by_its_target_or_else_suspected():
    x, y = tables.numeric()
    several = relevance(nets.dense(outputs=3), x.assign(y=pd.qcut(y, 3, labels=False)), target="y")
    assert several.performance["loss"] == "log"
    with pytest.raises(GhostsparkError, match="If its outputs are not classes"):
        relevance(nets.dense(outputs=2), x.assign(y=y), target="y")
    single = relevance(nets.dense(), x.assign(y=(y > 0) * 1), target="y")
    assert any("response='probability'" in text for text in single.warnings)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.last = nn.Linear(4, 4), nn.Linear(4, 1)

    def forward(self, x):
        return self.last(x + torch.relu(self.inner(x)))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Residual, "a branch"),
        (lambda: nets.dense(nn.GELU()), "gelu"),
        (lambda: nets.dense(nn.LayerNorm(3), outputs=3), "layer_norm"),
    ],
)
def test_other_networks_are_called(make, reason):
    net, (x, _) = make(), tables.numeric()
    result = relevance(net, x, features=list(x))
    brute.assert_same(result, brute.matrix(nets.caller(net), x), 1e-5)
    assert (result.scorer, result.warnings) == ("predict", [])
    assert reason in result.scorer_reason


def test_a_network_runs_in_its_own_dtype():
    x, _ = tables.numeric()
    net = nets.dense().double()
    expected = brute.matrix(nets.caller(net, lambda frame: [torch.tensor(frame.to_numpy())]), x)
    for scorer in ("auto", "predict"):
        brute.assert_same(relevance(net, x, scorer=scorer), expected)
    brute.assert_same(relevance(net.to(torch.bfloat16), x), expected, 0.05)


def test_an_array_column_fills_a_tensor():
    class Joined(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nets.dense()

        def forward(self, rest, emb):
            return self.net(torch.cat([emb, rest], dim=1))

    x, _ = tables.numeric()
    rows = pd.DataFrame({"emb": list(x[["a", "b", "c"]].to_numpy()), "d": x.d})
    expected = brute.matrix(nets.caller(nets.dense()), x, groups={"emb": ["a", "b", "c"]})
    brute.assert_same(relevance(Joined(), rows), expected, 1e-5)
    brute.assert_same(result := relevance(nets.dense(), rows), expected, 1e-5)
    assert result.scorer == "network"


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_the_rent_studys_network(reference, dtype, tolerance):
    stored = json.loads((reference / "network.json").read_text())

    class Rent(nn.Module):
        def __init__(self):
            super().__init__()
            for name in ("mean", "scale", "hidden_weights", "hidden_bias", "output_weights", "output_bias"):
                self.register_buffer(name, torch.tensor(stored[name], dtype=dtype))

        def forward(self, x):
            hidden = (x - self.mean) / self.scale @ self.hidden_weights + self.hidden_bias
            return self.output_bias + torch.sigmoid(hidden) @ self.output_weights

    result = relevance(
        Rent(), pd.read_csv(reference / "test.csv", float_precision="round_trip"), target="log.price"
    )
    brute.assert_same(result, pd.read_csv(reference / "network_V.csv", index_col=0), tolerance)
    assert result.scorer == "network"


def test_bad_input_is_explained():
    x, _ = tables.numeric()
    with pytest.raises(GhostsparkError, match=r"cannot be filled from the columns 'a', 'b', 'c' \(.*mat1"):
        relevance(nets.dense(), x[["a", "b", "c"]])
    with pytest.raises(GhostsparkError, match="missing values, and the table has them in 'a'"):
        relevance(nets.dense(), x.assign(a=x.a.where(x.index != 200)))
    torch.save(nets.dense().state_dict(), "weights.pt")
    with pytest.raises(GhostsparkError, match="holds a state_dict"):
        relevance("weights.pt", x)


@pytest.mark.parametrize("form", [name for name in FORMS if "file" in name])
def test_a_damaged_file_is_refused(form):
    net, (x, _) = nets.dense(), tables.numeric()
    path = Path(FORMS[form](net, nets.matrix(x[:3])))
    content, weights = path.read_bytes(), net[0].weight.detach().numpy().tobytes()
    for damaged in (content[:-30], content[: len(content) // 2], content.replace(weights, weights[::-1])):
        path.write_bytes(damaged)
        with pytest.raises(GhostsparkError, match="is damaged"):
            relevance(path, x)
