//! Gathers the settings from the file, then the variables, then the flags.

use std::{env, ffi::OsString, marker::PhantomData, path::PathBuf};

use anyhow::{Context, Result};
use clap::{
    Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, ValueHint, builder::ValueParser,
};

use super::{
    Config, file,
    table::{self, Setting},
};

/// Which settings a subcommand has as flags and variables. The file may always hold them all.
pub trait Scope {
    fn has(setting: &Setting) -> bool;
    fn shows(setting: &Setting) -> bool;
}

pub struct Serving;

impl Scope for Serving {
    fn has(_: &Setting) -> bool {
        true
    }

    fn shows(setting: &Setting) -> bool {
        setting.name != "devices"
    }
}

pub struct Offline;

impl Scope for Offline {
    fn has(setting: &Setting) -> bool {
        setting.is_storage || setting.name == "dir"
    }

    fn shows(setting: &Setting) -> bool {
        let usual = ["dir", "device", "layout", "memory", "pmem", "pmem_size"];
        usual.contains(&setting.name) || setting.heading == "Opening after damage"
    }
}

/// The flags that were given.
pub struct Settings<S> {
    matches: ArgMatches,
    scope: PhantomData<S>,
}

impl<S: Scope> Settings<S> {
    pub fn resolve(&self) -> Result<Config> {
        let mut config = Config::default();
        let file = self.matches.get_one::<PathBuf>("config").cloned();
        if let Some(path) = file.or_else(|| variable("TIERKV_CONFIG").map(PathBuf::from)) {
            file::apply(&mut config, &path)?;
        }
        Self::apply_layer(&mut config, |setting| {
            let name = format!("TIERKV_{}", setting.to_uppercase());
            (variable(&name).into_iter().collect(), name)
        })?;
        Self::apply_layer(&mut config, |setting| {
            let values = self.matches.get_many(setting).into_iter().flatten().cloned();
            (values.collect(), format!("--{}", setting.replace('_', "-")))
        })?;
        Ok(config)
    }

    /// `given` returns the values that one source has for a setting, and what it calls it.
    fn apply_layer(
        config: &mut Config,
        given: impl Fn(&str) -> (Vec<OsString>, String),
    ) -> Result<()> {
        // The devices of a source replace those of the sources below it, like any other setting.
        let mut settings: Vec<_> =
            table::all().filter(S::has).map(|setting| setting.name).collect();
        settings.sort_by_key(|&name| name != "devices");
        if !given("device").0.is_empty() {
            table::apply(config, "devices", "".as_ref())?;
        }
        for name in settings {
            let (values, source) = given(name);
            values
                .iter()
                .try_for_each(|value| table::apply(config, name, value))
                .context(source)?;
        }
        Ok(())
    }
}

/// Container files often set a variable to nothing to mean that it is unset.
fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

impl<S: Scope> Args for Settings<S> {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new("config")
            .long("config")
            .value_name("FILE")
            .value_parser(ValueParser::path_buf())
            .help("A TOML file of settings, named as the flags are but with _ for -");
        command.arg(config).args(table::all().filter(S::has).map(flag::<S>))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

fn flag<S: Scope>(setting: Setting) -> Arg {
    let flag = Arg::new(setting.name)
        .long(setting.name.replace('_', "-"))
        .value_name(setting.value)
        .value_parser(ValueParser::os_string())
        // The last one wins, so that `make run ARGS=...` and wrappers can override.
        .action(ArgAction::Append)
        .help(setting.help)
        .help_heading((setting.heading != "Options").then_some(setting.heading))
        .hide(!S::shows(&setting));
    match setting.value {
        "BOOL" => flag.num_args(0..=1).default_missing_value("true"),
        "PATH" => flag.value_hint(ValueHint::DirPath),
        "FILE" => flag.value_hint(ValueHint::FilePath),
        _ => flag,
    }
}

impl<S> FromArgMatches for Settings<S> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self { matches: matches.clone(), scope: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.matches = matches.clone();
        Ok(())
    }
}
