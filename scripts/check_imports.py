#!/usr/bin/env python3
"""Refuses an import that runs upwards, and sibling modules that import each other in a cycle."""

import os
import sys
from collections.abc import Collection, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

from rust_modules import Crate, Name

# Each crate's top-level modules, from the top. A module may import only those after it.
LAYERS = {
    "engine/db/src": ["api", "engine", "env", "options", "parts", "rocks", "base"],
    "cluster/src": ["node", "shards", "balance", "group", "net", "store", "base"],
    "server/src": [
        "cli",
        "serve",
        "config",
        "metrics",
        "listener",
        "service",
        "call_metrics",
        "grpc",
        "admission",
        "limits",
        "security",
        "auth",
        "tls",
        "logging",
        "text_file",
    ],
}

# Imports between siblings that may close a cycle, as "importer -> imported".
EXCEPTIONS = {
    "engine/db/src": [
        # A cxx bridge defines the shared types and also names the Rust code that uses them.
        "env::bridge -> env::open_file",
        "env::bridge -> env::status",
        "env::bridge -> env::storage",
        "env::bridge -> env::uri",
    ],
}

# For each pair of siblings, the first place at which one imports the other.
Imports = dict[tuple[Name, Name], str]


def check(source: Path, layers: Sequence[str], exceptions: Collection[str] = ()) -> list[str]:
    """Every fault of the crate in `source`."""
    crate = Crate(source)
    faults = list(misplaced_modules(crate, source, layers))
    imports: Imports = {}
    for name, module in crate.modules.items():
        # The root, with the modules written inline in it, only re-exports.
        if not name or name[0] not in layers:
            continue
        for mention in module.mentions:
            place = f"{module.file}:{mention.line}: `{'::'.join(mention.path)}`"
            for target in crate.targets(name, mention):
                if target.module and target.module[0] in layers:
                    if pair := siblings(name, target.module):
                        imports.setdefault(pair, place)
                    if layers.index(target.module[0]) < layers.index(name[0]):
                        faults.append(f"{place} runs upwards, from {name[0]} to {target.module[0]}")
                elif target.is_item and (mention.is_use or len(mention.path) > 1):
                    faults.append(f"{place} is defined outside the layers")
    for exception in exceptions:
        importer, imported = (tuple(side.split("::")) for side in exception.split(" -> "))
        if not imports.pop((importer, imported), None):
            faults.append(f"{source}: the exception `{exception}` is unused: remove it")
    return list(dict.fromkeys(faults)) + list(cycles(imports))


def misplaced_modules(crate: Crate, source: Path, layers: Sequence[str]) -> Iterator[str]:
    for name, module in crate.modules.items():
        if len(name) == 1 and not module.is_inline and name[0] not in layers:
            yield f"{module.file}: {name[0]} has no place in the order of layers"
    for layer in layers:
        if (layer,) not in crate.modules:
            yield f"{source}: the layer {layer} does not exist"


def siblings(importer: Name, imported: Name) -> tuple[Name, Name] | None:
    """The two modules of one parent that hold these, unless one of these holds the other."""
    for depth, (ours, theirs) in enumerate(zip(importer, imported, strict=False), start=1):
        if ours != theirs:
            return importer[:depth], imported[:depth]
    return None


def cycles(imports: Imports) -> Iterator[str]:
    remaining = dict(imports)
    while True:
        sorter: TopologicalSorter[Name] = TopologicalSorter()
        for importer, imported in sorted(remaining):
            sorter.add(imported, importer)
        try:
            sorter.prepare()
            return
        except CycleError as error:
            cycle: list[Name] = error.args[1]
        places = "".join(f"\n    {remaining.pop(pair)}" for pair in pairwise(cycle))
        yield f"a cycle: {' -> '.join('::'.join(name) for name in cycle)}{places}"


def main() -> int:
    os.chdir(Path(__file__).resolve().parent.parent)
    faults = [
        fault
        for source, layers in LAYERS.items()
        for fault in check(Path(source), layers, EXCEPTIONS.get(source, ()))
    ]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
