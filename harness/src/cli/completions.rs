//! `completions`: a script that teaches a shell the commands and their flags.

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use serde_json::json;

use super::{Cli, Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel completions bash > ~/.local/share/bash-completion/completions/stormkeel
  stormkeel completions zsh > ~/.zfunc/_stormkeel
  stormkeel completions fish > ~/.config/fish/completions/stormkeel.fish")]
pub struct Completions {
    /// The shell that will read the script
    shell: Shell,
}

impl Completions {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        // The generator would offer hidden commands too.
        let all = Cli::command();
        let shown = all.get_subcommands().filter(|one| !one.is_hide_set());
        let mut command = Command::new("stormkeel")
            .version(env!("CARGO_PKG_VERSION"))
            .args(all.get_arguments())
            .subcommands(shown);

        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "stormkeel", &mut script);
        let script = String::from_utf8(script)?;
        output.result(&json!({ "script": script }), script.trim_end())?;
        Ok(Outcome::Success)
    }
}
