"""Reads a Rust crate's source, and finds the modules that each of its paths leads to."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

# A module's path from the crate's root, or a path as the source spells it.
Name = tuple[str, ...]

TOKEN = re.compile(
    r"""
      (?P<skip> \s+ | //[^\n]*
        | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:\\.|[^"\\])*"
        | b?'(?:\\.[^']*|[^'\\])' | '\w+ )
    | (?P<comment> /\* )
    | (?:r\#)?(?P<word> \w+ )
    | :: | .
    """,
    re.VERBOSE | re.DOTALL,
)
COMMENT_EDGE = re.compile(r"/\*|\*/")


@dataclass(frozen=True)
class Mention:
    """A path in the source."""

    path: Name
    line: int
    is_use: bool


@dataclass
class Module:
    file: Path
    is_inline: bool
    # What `use` brings into scope, by the name that it gets there.
    bindings: dict[str, list[Name]] = field(default_factory=dict)
    globs: list[Name] = field(default_factory=list)
    mentions: list[Mention] = field(default_factory=list)


def tokenize(source: str) -> Iterator[tuple[str, int]]:
    """Words and punctuation with their lines, without comments, literals and lifetimes."""
    position, line = 0, 1
    while match := TOKEN.match(source, position):
        end = match.end()
        if match["comment"]:
            depth = 1
            while depth and (edge := COMMENT_EDGE.search(source, end)):
                depth += 1 if edge[0] == "/*" else -1
                end = edge.end()
        elif not match["skip"]:
            yield match["word"] or match[0], line
        line += source.count("\n", position, end)
        position = end


class Parser:
    """Adds the module in one file, and those written inline in it, to `modules`."""

    def __init__(self, file: Path, modules: dict[Name, Module]) -> None:
        self.file = file
        self.modules = modules
        self.tokens = list(tokenize(file.read_text(encoding="utf-8")))
        self.position = 0

    def peek(self, ahead: int = 0) -> str:
        index = self.position + ahead
        return self.tokens[index][0] if 0 <= index < len(self.tokens) else ""

    def accept(self, token: str) -> bool:
        found = self.peek() == token
        self.position += found
        return found

    def module(self, name: Name, is_inline: bool) -> None:
        module = self.modules[name] = Module(self.file, is_inline)
        depth = 0
        while token := self.peek():
            if token == "mod" and self.peek(2) == "{":
                child = self.peek(1)
                self.position += 3
                self.module((*name, child), is_inline=True)
            elif token == "pub" and self.peek(1) == "(" and self.peek(2) == "in":
                while self.peek() and not self.accept(")"):
                    self.position += 1
            elif token == "use" and self.peek(1) != "<":
                self.position += 1
                self.use_tree(module, ())
            elif token.isidentifier() and self.peek(-1) != ".":
                line = self.tokens[self.position][1]
                module.mentions.append(Mention(self.path(), line, is_use=False))
            else:
                self.position += 1
                depth += (token == "{") - (token == "}")
                if depth < 0:
                    return

    def path(self) -> Name:
        segments = []
        while self.peek().isidentifier():
            segments.append(self.peek())
            self.position += 1
            if not self.accept("::"):
                break
        return tuple(segments)

    def use_tree(self, module: Module, prefix: Name) -> None:
        line = self.tokens[self.position][1]
        path = prefix + (("::",) if self.accept("::") else ()) + self.path()
        if self.accept("{"):
            while self.peek() and not self.accept("}"):
                start = self.position
                self.use_tree(module, path)
                # A macro's `$name` is no path, and must not stop the parser.
                if not self.accept(",") and self.position == start:
                    self.position += 1
            return
        if len(path) > 1 and path[-1] == "self":
            path = path[:-1]
        if self.accept("*"):
            module.globs.append(path)
        elif path:
            alias = self.path()[0] if self.accept("as") else path[-1]
            module.bindings.setdefault(alias, []).append(path)
        module.mentions.append(Mention(path, line, is_use=True))


@dataclass(frozen=True)
class Target:
    """A module, or an item that is defined in it."""

    module: Name
    is_item: bool


class Crate:
    def __init__(self, source: Path) -> None:
        self.modules: dict[Name, Module] = {}
        for file in sorted(source.rglob("*.rs")):
            name = file.relative_to(source).with_suffix("").parts
            if name[-1] == "mod" or name in [("lib",), ("main",)]:
                name = name[:-1]
            Parser(file, self.modules).module(name, is_inline=False)

    def targets(self, scope: Name, mention: Mention) -> set[Target]:
        """The modules that a path names, and those that re-exports lead it on to."""
        passed: set[Target] = set()
        ends = self.resolve(scope, mention.path, passed, frozenset())
        if len(mention.path) == 1 and not mention.is_use:
            # A lone word may be a variable with a module's name, or a visibility.
            return {end for end in ends if end.is_item}
        return passed | ends

    def resolve(
        self, scope: Name, path: Name, passed: set[Target], pending: frozenset[Name]
    ) -> set[Target]:
        places = {Target(scope, is_item=False)}
        for index, segment in enumerate(path):
            following = set()
            for place in places:
                if place.is_item or segment == "self":
                    following.add(place)
                elif segment in ("crate", "super"):
                    module = place.module[:-1] if segment == "super" else ()
                    following.add(Target(module, is_item=False))
                elif (found := self.look_up(place.module, segment, passed, pending)) is not None:
                    following |= found
                elif index > 0:
                    following.add(Target(place.module, is_item=True))
            places = following
            passed |= places
        return places

    def look_up(
        self, scope: Name, word: str, passed: set[Target], pending: frozenset[Name]
    ) -> set[Target] | None:
        """What `word` stands for in a module: empty for another crate's, None if not imported."""
        name = (*scope, word)
        if name in self.modules:
            return {Target(name, is_item=False)}
        if name in pending or scope not in self.modules:
            return None
        module, pending = self.modules[scope], pending | {name}
        if word in module.bindings:
            paths = module.bindings[word]
            return {end for path in paths for end in self.resolve(scope, path, passed, pending)}
        for glob in module.globs:
            for source in self.resolve(scope, glob, set(), pending):
                if source.is_item:
                    continue
                if (found := self.look_up(source.module, word, passed, pending)) is not None:
                    return found
                if source.module != scope[: len(source.module)] and self.has(source.module, word):
                    return {Target(source.module, is_item=True)}
        return None

    def has(self, scope: Name, word: str) -> bool:
        return any(mention.path == (word,) for mention in self.modules[scope].mentions)
