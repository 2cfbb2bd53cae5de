//! Holds the help to its examples, and the commands to the names that are kept for ever.

use std::fmt::Write;

use clap::{Arg, Command, CommandFactory};
use stormkeel_stores::ledger::AgentKey;

use super::Cli;

/// Each command that the help lists, with the words that name it.
fn commands() -> Vec<(String, Command)> {
    let mut found = vec![("stormkeel".to_owned(), Cli::command())];
    let mut next = 0;
    while let Some((path, command)) = found.get(next).cloned() {
        let shown = command.get_subcommands().filter(|one| !one.is_hide_set());
        found.extend(shown.map(|one| (format!("{path} {}", one.get_name()), one.clone())));
        next += 1;
    }
    found
}

/// The calls of `stormkeel` in the lines under `Examples:`, each as its words.
fn examples(command: &Command) -> Vec<Vec<String>> {
    let help = command.get_after_help().map(ToString::to_string);
    let help = help.unwrap_or_default();
    let lines = help.lines().skip_while(|line| *line != "Examples:").skip(1);
    let agent = AgentKey::from_secret(&[7; 32]).agent().to_string();

    let mut calls = Vec::new();
    for line in lines.take_while(|line| !line.is_empty()) {
        let line = line.replace("$ANN", &agent).replace("$BOB", &agent);
        let words = shlex::split(&line.replace("$HASH", &"0".repeat(64))).unwrap();
        let pieces = words.split(|word| ["|", "&&", "<", ">", "sudo"].contains(&word.as_str()));
        let own = pieces.filter(|piece| piece.first().is_some_and(|word| word == "stormkeel"));
        calls.extend(own.map(<[String]>::to_vec));
    }
    calls
}

#[test]
fn each_command_has_an_example_and_each_example_parses() {
    for (path, command) in commands() {
        let calls = examples(&command);
        let is_own = |call: &Vec<String>| call.join(" ").starts_with(&path);
        assert!(calls.iter().any(is_own), "`{path}` has no example");
        for call in calls {
            if let Err(error) = Cli::command().try_get_matches_from(&call) {
                assert_eq!(error.exit_code(), 0, "{}: {error}", call.join(" "));
            }
        }
        for argument in command.get_arguments() {
            let id = argument.get_id();
            assert!(argument.get_help().is_some(), "`{path}`: {id} has no help");
        }
    }
}

/// As in `--format table|jsonl|csv=table`: the name, the values, and the default.
fn spelled(argument: &Arg) -> String {
    let choices = argument.get_possible_values();
    let choices = Vec::from_iter(choices.iter().map(|choice| choice.get_name()));
    let value = match argument.get_value_names() {
        _ if !argument.get_action().takes_values() => String::new(),
        Some([name, ..]) if choices.is_empty() => name.to_string(),
        _ => choices.join("|"),
    };
    let names = argument.get_long_and_visible_aliases().unwrap_or_default();
    let mut text = String::from_iter(names.iter().map(|name| format!("--{name} "))) + &value;
    for default in argument.get_default_values() {
        write!(text, "={}", default.display()).unwrap();
    }
    match argument.is_positional() && !argument.is_required_set() {
        true => format!("[{text}]"),
        false => text.trim_end().to_owned(),
    }
}

/// Scripts depend on these. The list may gain a command or a flag, and may never lose one.
#[cfg(target_os = "linux")]
#[test]
fn the_commands_and_flags_are_those_listed() {
    let mut listing = String::new();
    for (path, command) in commands() {
        let places = String::from_iter(command.get_positionals().map(|one| spelled(one) + " "));
        writeln!(listing, "{}", format!("{path} {places}").trim_end()).unwrap();
        let flags = command.get_arguments().filter(|one| !one.is_positional());
        for flag in std::collections::BTreeSet::from_iter(flags.map(spelled)) {
            writeln!(listing, "  {flag}").unwrap();
        }
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/src/cli/listing.txt");
    if std::env::var_os("UPDATE_LISTING").is_some() {
        std::fs::write(path, &listing).unwrap();
    }
    assert!(
        listing == std::fs::read_to_string(path).unwrap(),
        "the command line has changed; run this with UPDATE_LISTING=1, and review the difference"
    );
}
