//! The tutorial's commands print what it says that they print.

use std::{fs, process::Command};

use tierkv_tests::{binary, repository, run};

use crate::support::small;

#[test]
fn the_tutorial_runs_as_written() {
    let folder = tempfile::tempdir().unwrap();
    let server = small().flag("--backup-dir", folder.path().join("backups")).start();
    let programs = binary("tierkv").parent().unwrap().to_owned();
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let tutorial = fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let blocks = tutorial.split("```console").skip(1).map(|it| it.split("```").next().unwrap());
    let steps: Vec<_> = blocks.flat_map(|block| block.split("\n$ ").skip(1)).collect();
    assert!(steps.len() > 15);
    for step in steps {
        let (line, expected) = step.split_once('\n').unwrap_or((step, ""));
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{{ {line}; }} 2>&1")]).current_dir(folder.path());
        let output = run(shell.env("PATH", &path).env("TIERKV_ENDPOINT", server.endpoint()));
        let printed = String::from_utf8(output.stdout).unwrap();
        assert_eq!(
            printed.trim_end().lines().count(),
            expected.trim_end().lines().count(),
            "{line}\n{printed}"
        );
        // An ellipsis stands for what differs from run to run.
        for (printed, expected) in printed.lines().zip(expected.lines()) {
            match expected.split_once('…') {
                Some((start, _)) => assert!(printed.starts_with(start), "{line}\n{printed}"),
                None => assert_eq!(printed, expected, "{line}"),
            }
        }
    }
}
