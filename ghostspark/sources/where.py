"""The local engine's row filter: the part of Spark SQL that it can evaluate with the same meaning.

A SQL library would replace only the parsing, not Spark's rules for nulls and NaN. And sqlglot accepts
conditions that Spark refuses, such as `a BETWEEN 1 2`, so a filter could pass here and fail on the cluster.
"""

import re
from decimal import Decimal
from functools import reduce
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from ghostspark.errors import GhostsparkError, first_line, suggestion

Operand: TypeAlias = "pa.ChunkedArray | pa.Scalar"

_TOKEN = re.compile(
    r"""\s*(`(?:[^`]|``)+`|'[^'\\]*'|"[^"\\]*"|-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])"""
    r"""|\w+|<=>|<=|>=|<>|!=|==|\S)""",
    re.ASCII,
)
_COMPARISONS = {
    "=": pc.equal,
    "==": pc.equal,
    "!=": pc.not_equal,
    "<>": pc.not_equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
}
_WORDS = {"TRUE": pa.scalar(True), "FALSE": pa.scalar(False), "NULL": pa.scalar(None)}


def filtered(table: pa.Table, condition: str) -> pa.Table:
    """The rows where `condition` is true. As in SQL, a comparison with a missing value is not."""
    try:
        keep = _Evaluator(table, condition).whole()
    except (pa.ArrowException, OverflowError, RecursionError) as error:
        raise _refusal(f"it fails with {first_line(error)}") from None
    return table.filter(pa.repeat(keep, len(table)) if isinstance(keep, pa.Scalar) else keep)


def _refusal(reason: str) -> GhostsparkError:
    return GhostsparkError(
        f"The local engine cannot apply --where: {reason}. It knows comparisons of columns and constants, "
        "AND, OR, NOT, IN, BETWEEN, LIKE and IS NULL. For the rest of SQL, pass --engine spark."
    )


class _Evaluator:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, table: pa.Table, condition: str) -> None:
        self.table = table
        self.tokens = _TOKEN.findall(condition)[::-1]

    def whole(self) -> Operand:
        value = self._either()
        if self.tokens:
            raise self._unexpected()
        return _truth(value)

    def _take(self, word: str) -> bool:
        found = bool(self.tokens) and self.tokens[-1].upper() == word
        if found:
            self.tokens.pop()
        return found

    def _expect(self, word: str) -> None:
        if not self._take(word):
            raise self._unexpected()

    def _unexpected(self) -> GhostsparkError:
        return _refusal(
            f"it did not expect {self.tokens[-1]!r}" if self.tokens else "the condition ends too soon"
        )

    def _either(self) -> Operand:
        value = self._both()
        while self._take("OR"):
            value = pc.or_kleene(_truth(value), _truth(self._both()))
        return value

    def _both(self) -> Operand:
        value = self._negation()
        while self._take("AND"):
            value = pc.and_kleene(_truth(value), _truth(self._negation()))
        return value

    def _negation(self) -> Operand:
        return pc.invert(_truth(self._negation())) if self._take("NOT") else self._predicate()

    def _predicate(self) -> Operand:
        left = self._operand()
        if self.tokens and self.tokens[-1] in _COMPARISONS:
            return _compare(self.tokens.pop(), left, self._operand())
        tests_null, negated = self._take("IS"), self._take("NOT")
        if tests_null:
            self._expect("NULL")
            value = pc.is_null(left)
        elif self._take("BETWEEN"):
            above = _compare(">=", left, self._operand())
            self._expect("AND")
            value = pc.and_kleene(above, _compare("<=", left, self._operand()))
        elif self._take("IN"):
            self._expect("(")
            choices = [self._operand()]
            while self._take(","):
                choices.append(self._operand())
            self._expect(")")
            value = reduce(pc.or_kleene, (_compare("=", left, choice) for choice in choices))
        elif self._take("LIKE"):
            pattern = self._operand()
            if not isinstance(pattern, pa.StringScalar):
                raise _refusal("LIKE takes a pattern in quotes")
            value = pc.match_like(left, pattern.as_py())
        elif negated:
            raise self._unexpected()
        else:
            return left
        return pc.invert(value) if negated else value

    def _operand(self) -> Operand:
        if self._take("("):
            value = self._either()
            self._expect(")")
            return value
        if not self.tokens or not re.match(r"""\w|[`'".-].""", self.tokens[-1], re.ASCII | re.DOTALL):
            raise self._unexpected()
        token = self.tokens.pop()
        if token[0] in "'\"":
            return pa.scalar(token[1:-1])
        if re.fullmatch(r"-?[\d.]+([eE][+-]?\d+)?", token):
            return pa.scalar(
                float(token) if "e" in token.lower() else Decimal(token) if "." in token else int(token)
            )
        if token.upper() in _WORDS:
            return _WORDS[token.upper()]
        if self.tokens and self.tokens[-1] == "(":
            raise _refusal(f"{token}() is a function")
        if token.upper() == "DATE" and self.tokens and self.tokens[-1][0] == "'":
            return self._operand().cast(pa.date32())
        return self._column(token[1:-1].replace("``", "`") if token[0] == "`" else token)

    def _column(self, name: str) -> Operand:
        names = self.table.column_names
        matches = [known for known in names if known.lower() == name.lower()]
        if len(matches) != 1:
            raise GhostsparkError(
                f"--where names {name!r}, which is not one column of the table.{suggestion(name, names)} "
                "Put text in 'quotes', and names with spaces, dots or accents in `backticks`."
            )
        column = self.table[matches[0]]
        return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _truth(value: Operand) -> Operand:
    if _kind(value) not in ("boolean", "null"):
        raise _refusal(f"a {_kind(value)} is not a condition")
    return value.cast(pa.bool_())


def _kind(value: Operand) -> str:
    is_a = pa.types
    kinds = {
        "number": (is_a.is_integer, is_a.is_floating, is_a.is_decimal),
        "text": (is_a.is_string, is_a.is_large_string),
        "boolean": (is_a.is_boolean,),
        "date": (is_a.is_date,),
        "null": (is_a.is_null,),
    }
    return next(
        (kind for kind, tests in kinds.items() if any(test(value.type) for test in tests)), str(value.type)
    )


def _compare(operator: str, left: Operand, right: Operand) -> Operand:
    kinds = {_kind(left), _kind(right)}
    if "null" in kinds:
        return pa.scalar(None, pa.bool_())
    if kinds == {"date", "text"}:
        left, right = left.cast(pa.date32()), right.cast(pa.date32())
    elif len(kinds) > 1 or not kinds <= {"number", "text", "boolean", "date"}:
        # Spark's answer would depend on its ANSI mode or its time zone.
        raise _refusal(f"it does not compare {_kind(left)} with {_kind(right)}")
    compare = _COMPARISONS[operator]
    if not (pa.types.is_floating(left.type) or pa.types.is_floating(right.type)):
        return compare(left, right)
    left, right = _double(left), _double(right)
    # In Spark, NaN equals itself and is above every number.
    nans = [pc.is_nan(side) for side in (left, right)]
    return pc.if_else(pc.or_(*nans), compare(*(nan.cast(pa.int8()) for nan in nans)), compare(left, right))


def _double(value: Operand) -> Operand:
    # Through text, because Arrow's cast from a decimal can miss the nearest double.
    return (value.cast(pa.string()) if pa.types.is_decimal(value.type) else value).cast(pa.float64())
