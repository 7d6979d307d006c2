//! Lets the flags that many subcommands share come before the subcommand too.
//!
//! They cannot be clap's global flags, because `serve` has a `--tls-cert` of its own.

use std::ffi::OsString;

use clap::Command;

const WITH_VALUE: [&str; 8] = [
    "--endpoint",
    "--token-file",
    "--tls-ca",
    "--tls-cert",
    "--tls-key",
    "--timeout",
    "--namespace",
    "-n",
];
const SWITCHES: [&str; 3] = ["--json", "--hex", "--escaped"];

/// Moves those flags to just after the last word of the subcommand.
pub fn reorder(
    mut command: &Command,
    arguments: impl IntoIterator<Item = OsString>,
) -> Vec<OsString> {
    let mut arguments = arguments.into_iter();
    let (mut words, mut flags) = (Vec::from_iter(arguments.next()), Vec::new());
    while command.has_subcommands()
        && let Some(argument) = arguments.next()
    {
        let text = argument.to_string_lossy().into_owned();
        let name = text.split('=').next().unwrap_or_default();
        if WITH_VALUE.contains(&name) || SWITCHES.contains(&name) {
            flags.push(argument);
            flags.extend(WITH_VALUE.contains(&&*text).then(|| arguments.next()).flatten());
            continue;
        }
        words.push(argument);
        match command.find_subcommand(&text) {
            Some(subcommand) => command = subcommand,
            None => break,
        }
    }
    words.into_iter().chain(flags).chain(arguments).collect()
}
