"""A YAML loader without the traps of YAML 1.1, and with limits."""

import re
from typing import Any

import yaml

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.limits import MAX_NESTING, MAX_YAML_VALUES

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?\d+(?:_\d+)*$", re.ASCII)
_FLOAT = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?$", re.ASCII)
_NAMING_KEYS = ("from", "build_on", "label")  # a UUID may begin 1234e567 or 01234567


def _keep_as_text(node: yaml.Node) -> None:
    for item in node.value if isinstance(node, yaml.SequenceNode) else [node]:
        if item.tag in (_TAG + "int", _TAG + "float"):
            item.tag = _TAG + "str"


class _Loader(yaml.SafeLoader):
    """Numbers are decimal, and dates and times stay text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key {key.value!r} is given twice", key.start_mark)
                seen.add(key.value)
                if key.value in _NAMING_KEYS:
                    _keep_as_text(value)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_TAG + "int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver(_TAG + "float", _FLOAT, list("-+.0123456789"))
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))
_Loader.add_constructor(_TAG + "float", lambda _, node: float(re.sub("[dD]", "e", node.value)))


def parse_yaml(text: str, source: str) -> Any:
    """Return YAML text as plain values.

    ``1e-5`` and ``1d-5`` are numbers, ``010`` is ten and ``12:30`` is text. A repeated key, a Python tag and nesting
    or aliases past the limits are refused.
    """
    try:
        _check_extent(text, source)
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{source}{where}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{source} is not valid YAML: {error}") from None
    if len(documents) > 1:
        raise InputError(f"{source} holds {len(documents)} documents, parted by '---'. It needs one.")
    return documents[0] if documents else None


def _check_extent(text: str, source: str) -> None:
    """Measure the document, with aliases expanded, from the parser's events and before anything is built."""
    anchored: dict[str | None, tuple[int, int]] = {}  # number of values, and depth
    open_boxes: list[list[Any]] = [[None, 0, 0]]  # anchor, values before it, depth inside it
    total = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_boxes.append([event.anchor, total, 0])
            anchored[event.anchor] = (MAX_YAML_VALUES + 1, 0)  # an alias inside its own anchor never ends
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inside = open_boxes.pop()
            depth = inside + 1
            anchored[anchor] = (total - before, depth)
        elif isinstance(event, yaml.NodeEvent):
            size, depth = anchored.get(event.anchor, (1, 0)) if isinstance(event, yaml.AliasEvent) else (1, 0)
            total += size
        open_boxes[-1][2] = max(open_boxes[-1][2], depth)
        if len(open_boxes) - 1 + depth > MAX_NESTING:
            raise InputError(f"{source} is nested more than {MAX_NESTING} levels deep, which is the limit.")
        if total > MAX_YAML_VALUES:
            raise InputError(f"{source} holds more than {MAX_YAML_VALUES} values with its aliases expanded.")
