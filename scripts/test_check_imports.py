"""The import check, on small crates with the layers `top` and `bottom`."""

import tempfile
import unittest
from collections.abc import Collection
from pathlib import Path

from check_imports import check

SOUND_CRATE = {
    "lib.rs": "mod top; mod bottom; pub use top::Db;",
    "top.rs": "use crate::bottom::{left::Left, right}; pub struct Db;",
    "bottom/mod.rs": "pub mod left; pub mod right; pub use left::Left;",
    "bottom/left.rs": "use super::right::Right; pub struct Left;",
    "bottom/right.rs": "pub struct Right; mod tests { use super::*; }",
}


def faults(file: str, addition: str, exceptions: Collection[str] = ()) -> str:
    with tempfile.TemporaryDirectory() as folder:
        files = SOUND_CRATE | {file: f"{SOUND_CRATE.get(file, '')}\n{addition}"}
        for name, text in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text)
        return "\n".join(check(Path(folder), ["top", "bottom"], exceptions))


class ImportCheck(unittest.TestCase):
    def test_comments_and_strings_import_nothing(self) -> None:
        text = '// crate::top::Db\n/* /* */ crate::top::Db */ const A: &str = r#""crate::top"#;'
        self.assertEqual(faults("bottom/left.rs", text), "")

    def test_an_upward_import_is_refused_however_it_is_spelled(self) -> None:
        for text in [
            "use crate::top::Db;",
            "use crate::{bottom::right, top::{self, Db as Other}};",
            "use super::super::top::*;",
            "use crate::Db;",
            "fn open() -> crate::top::Db {}",
            "mod tests { use crate::top::Db; }",
        ]:
            with self.subTest(text):
                self.assertRegex(faults("bottom/left.rs", text), "left.rs:2: .* runs upwards")

    def test_a_cycle_of_siblings_is_refused_even_through_a_re_export(self) -> None:
        for text in ["use super::left::Left;", "use super::Left;"]:
            with self.subTest(text):
                self.assertIn("a cycle: bottom::", faults("bottom/right.rs", text))

    def test_an_exception_allows_a_cycle_and_must_be_in_use(self) -> None:
        exceptions = ["bottom::right -> bottom::left"]
        self.assertEqual(faults("bottom/right.rs", "use super::Left;", exceptions), "")
        self.assertIn("is unused", faults("bottom/right.rs", "", exceptions))

    def test_a_new_top_level_module_needs_a_place(self) -> None:
        self.assertIn("stray has no place", faults("stray.rs", ""))
