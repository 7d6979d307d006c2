//! Finds the workspace's binaries, and builds those that are out of date.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Mutex,
    time::SystemTime,
};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in a workspace")
}

/// The path of `tierkv`, `tierkv-ycsb` or `tierkv-bench`, in the profile of the running program.
///
/// Set `TIERKV_TEST_BINARIES` to a folder, absolute or in the checkout, to test
/// the binaries in it instead.
pub fn binary(name: &str) -> PathBuf {
    static CHECKED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());
    if let Some(folder) = env::var_os("TIERKV_TEST_BINARIES") {
        return repository().join(folder).join(name);
    }
    let profile = profile_folder();
    let path = profile.join(name);
    let mut checked = CHECKED.lock().expect("an earlier build failed");
    if !checked.contains(&path) {
        let package = if name == "tierkv" { "server" } else { "ycsb" };
        let sources = ["engine", "proto", package].map(|folder| newest(&repository().join(folder)));
        if newest(&path) < sources.into_iter().max().flatten() {
            build(package, &profile);
        }
        checked.push(path.clone());
    }
    path
}

/// A command for one of the binaries, unaffected by the `TIERKV_*` variables of whoever tests.
pub fn command(name: &str) -> Command {
    without_settings(Command::new(binary(name)))
}

/// Like [`command`], but the process first runs `setup` as a shell, to limit itself.
pub(crate) fn command_after(setup: &[String], name: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.arg("-ec").arg(format!("{}\nexec \"$0\" \"$@\"", setup.join("\n"))).arg(binary(name));
    without_settings(shell)
}

fn without_settings(mut command: Command) -> Command {
    for (variable, _) in env::vars_os() {
        if variable.as_encoded_bytes().starts_with(b"TIERKV_") {
            command.env_remove(variable);
        }
    }
    command
}

fn profile_folder() -> PathBuf {
    let program = env::current_exe().expect("the program has a path");
    let is_profile = |folder: &&Path| !folder.ends_with("deps") && !folder.ends_with("examples");
    program.ancestors().skip(1).find(is_profile).expect("the program is in a target folder").into()
}

/// When the last file that goes into a binary was changed. Asking cargo instead would build
/// everything again, because it picks other features for a build than for the tests.
fn newest(path: &Path) -> Option<SystemTime> {
    let Ok(entries) = fs::read_dir(path) else { return path.metadata().ok()?.modified().ok() };
    let is_source =
        |path: &PathBuf| !["tests", "benches", "examples"].iter().any(|it| path.ends_with(it));
    entries
        .flatten()
        .map(|entry| entry.path())
        .filter(is_source)
        .filter_map(|path| newest(&path))
        .max()
}

fn build(package: &str, profile_folder: &Path) {
    let profile = profile_folder.file_name().filter(|&name| name != "debug");
    let status = Command::new(env!("CARGO"))
        .args([
            "build",
            "--quiet",
            "--bins",
            "--package",
            &format!("tierkv-{package}"),
            "--profile",
        ])
        .arg(profile.unwrap_or("dev".as_ref()))
        .arg("--target-dir")
        .arg(profile_folder.parent().expect("profiles are in a target folder"))
        .current_dir(repository())
        .status()
        .expect("cargo runs");
    assert!(status.success(), "tierkv-{package} does not build");
}
