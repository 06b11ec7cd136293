"""The reference page of the reactor file, from its schema."""

import json
import re
from collections.abc import Iterator
from typing import Any

from dilutio.commissioning.schema import HOLDS, SHORT_FOR
from dilutio.core.expressions import FUNCTIONS, LAWS

Rules = dict[str, Any]

_INTRODUCTION = """\
# The reactor file: every key

One TOML file describes one reactor. `dilutio init` writes a first one, and `dilutio check` reports all its faults.
This page is the output of `dilutio schema --markdown`.

For completion and checks in an editor, run `dilutio schema --out reactor.schema.json`, and make
`#:schema ./reactor.schema.json` the file's first line (for editors that use Taplo, such as VS Code with Even Better
TOML). The schema knows keys and types; only `dilutio check` knows signals and units.

| Type | Written as |
|---|---|
| number | `0.5`, or a formula of `[constants]` in quotes: `"2 * V0"` |
| formula | a number, a signal's name, or a formula of both in quotes: `"F / V"` |
| duration | `"10 s"`, `"1.5 h"`, `"1 h 30 min"`; units are ms, s, min, h and d |
| unit | `"g/L"`, `"mL/min"`, `"1/h"`; a label of your own goes in braces: `"g{dry}/L"` |
| `NAME` | up to 63 letters, digits and `_`, with a letter first |
"""
_BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
_TYPES = {"string": "text", "boolean": "true or false", "integer": "whole number", "object": "table"}


def reference_page(schema: Rules) -> str:
    """The page, in Markdown."""
    page = _Page(schema["$defs"])
    parts = [_INTRODUCTION.rstrip(), *_formulas()]
    for key, rules in schema["properties"].items():
        parts += page.section(key, rules, 2)
    return "\n\n".join(parts) + "\n"


def _formulas() -> Iterator[str]:
    yield "## Formulas"
    yield (
        "A formula has `+ - * / ^`, comparisons, `and`, `or`, `not`, and the functions "
        f"{', '.join(f'`{name}`' for name in FUNCTIONS)}. `default(a, b)` is `a` where that has a value, else `b`. "
        "A block's output is the signal `BLOCK.NAME`."
    )
    rows = (f"| `{name}({', '.join(arguments)})` | `{law}` |" for name, (arguments, law) in LAWS.items())
    yield "\n".join(["| Short for a law | Stands for |", "|---|---|", *rows])


class _Page:
    def __init__(self, definitions: dict[str, Rules]) -> None:
        self._definitions = definitions
        #: Where each table that several sections share was described.
        self._described: dict[str, str] = {}

    def _resolved(self, rules: Rules) -> Rules:
        if "$ref" not in rules:
            return rules
        target = self._definitions[rules["$ref"].rpartition("/")[2]]
        table = target["anyOf"][0] | {SHORT_FOR: target[SHORT_FOR]} if SHORT_FOR in target else target
        return table | {"description": target.get("description", table.get("description", ""))}

    def _table_in(self, place: str, rules: Rules) -> tuple[str, Rules] | None:
        """The header and the rules of the table, or the named tables, that a key holds."""
        if "properties" in self._resolved(rules):
            return place, rules
        if isinstance(each := rules.get("additionalProperties"), dict):
            return self._table_in(f"{place}.NAME", each)
        if isinstance(each := rules.get("items"), dict):
            return self._table_in(f"[{place}]", each)
        return next(filter(None, (self._table_in(place, one) for one in rules.get("anyOf", ()))), None)

    def section(self, key: str, rules: Rules, level: int) -> Iterator[str]:
        """A key that holds tables, with all that is inside them."""
        place, inner = self._table_in(key, rules) or (key, {})
        yield f"{'#' * level} `[{place}]`"
        if "oneOf" in inner:
            yield rules["description"]
            for choice in inner["oneOf"]:
                block = self._resolved(choice)
                yield f'### `kind = "{block["properties"]["kind"]["const"]}"`'
                yield from self._keys(place, block, 4)
        elif not inner:
            yield rules["description"]
        elif (first := self._described.setdefault(inner.get("$ref", place), place)) != place:
            yield f"It has the keys of `[{first}]`, above."
        else:
            yield from self._keys(place, self._resolved(inner), level + 1)

    def _keys(self, place: str, table: Rules, level: int) -> Iterator[str]:
        if description := table.get("description"):
            yield description
        keys = {
            key: rules for key, rules in table["properties"].items() if "const" not in rules or key != "kind"
        }
        rows = (self._row(key, rules, key in table.get("required", ())) for key, rules in keys.items())
        if keys:
            yield "\n".join(["| Key | Type | Default | Meaning |", "|---|---|---|---|", *rows])
        for key, rules in keys.items():
            if self._table_in(key, rules):
                yield from self.section(f"{place.strip('[]')}.{key}", rules, level)

    def _row(self, key: str, rules: Rules, required: bool) -> str:
        default = "required" if required else _literal(rules["default"]) if "default" in rules else ""
        cells = (f"`{key}`", self._type(rules), default, rules.get("description", ""))
        return f"| {' | '.join(' '.join(cell.replace('|', chr(92) + '|').split()) for cell in cells)} |"

    def _type(self, rules: Rules) -> str:
        rules = self._resolved(rules)
        if SHORT_FOR in rules:
            return f"{self._type(rules['properties'][rules[SHORT_FOR]])} or table"
        if "enum" in rules or "const" in rules:
            return ", ".join(map(_literal, rules.get("enum") or [rules["const"]]))
        if "anyOf" in rules:
            return " or ".join(dict.fromkeys(" or ".join(map(self._type, rules["anyOf"])).split(" or ")))
        if "prefixItems" in rules:
            return f"[{', '.join(map(self._type, rules['prefixItems']))}]"
        if "items" in rules:
            return "list" if " or " in (each := self._type(rules["items"])) else f"list of {each}"
        if isinstance(named := rules.get("additionalProperties"), dict):
            return f"`NAME` = {self._type(named)}"
        first = kind[0] if isinstance(kind := rules.get("type", "any"), list) else kind
        name = "whole number" if first == "integer" else rules.get(HOLDS) or _TYPES.get(first, first)
        bounds = [f"{sign} {rules[keyword]:g}" for keyword, sign in _BOUNDS.items() if keyword in rules]
        return f"{name} {', '.join(bounds)}".strip()


def _literal(value: object) -> str:
    return f"`{re.sub(r'(?<=[0-9])[.]0$', '', json.dumps(value, ensure_ascii=False))}`"
