"""What the cases of numbers share. Each returns the arguments of `relevance`."""

from ghostspark import effects, relevance
from tests import tables


def observe(case):
    """The result, and the effects by the last method."""
    arguments = case()
    result = relevance(**arguments)
    arguments |= {"method": [result.method, *result.others][-1], "precision": None}
    return {"result": result, "effects": effects(**arguments)}


def fitted(model, table=tables.numeric, classes=0, fit=None, **arguments):
    """A case: `model` is fitted on 300 rows of `table`, and analysed on 200 others."""

    def case():
        (x, y), (test, truth) = table(300, 1), table(200, 2)
        if classes:
            y, truth = tables.classes(y, classes), tables.classes(truth, classes)
        trained = fit(model, x, y) if fit else model.fit(x, y)
        given = {"model": trained, "data": test.assign(y=truth), "target": "y", **arguments}
        return given | ({"train": x.assign(y=y)} if arguments.get("train") else {})

    return case


def changed(table, **columns):
    """`table` with columns added or replaced, as by `DataFrame.assign`."""

    def make(rows, seed):
        x, y = table(rows, seed)
        return x.assign(**columns), y

    return make


def gappy(rows, seed):
    return tables.mixed(rows, seed, gaps=True)


numbers_with_gaps = changed(tables.numeric, a=lambda x: x.a.mask(x.index % 7 == 0))
categories = changed(gappy, city=lambda x: x.city.astype("category"))
