//! `quicstamp completions` and `quicstamp man`

use std::io::Write;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::{Cli, output};

/// The sections that the command line cannot supply.
const APPENDIX: &str = include_str!("manual.roff");

pub(crate) fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut visible(), "quicstamp", &mut script);
    output::write(&script).map(drop)
}

/// Prints one page that covers every command.
pub(crate) fn man() -> Result<()> {
    let (command, mut page) = (visible(), Vec::new());
    let top = Man::new(command.clone());
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    top.render_options_section(&mut page)?;

    writeln!(page, ".SH COMMANDS")?;
    for subcommand in command.get_subcommands() {
        let man = Man::new(subcommand.clone().disable_help_flag(true));
        let mut sections = Vec::new();
        man.render_description_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        writeln!(page, ".SS {}", subcommand.get_name())?;
        for line in String::from_utf8(sections)?.lines().filter(|line| !line.starts_with(".SH")) {
            writeln!(page, "{line}")?;
        }
    }
    page.extend(APPENDIX.as_bytes());
    output::write(&page).map(drop)
}

/// The command line without its hidden commands, which the generators would list.
fn visible() -> clap::Command {
    let all = Cli::command();
    clap::Command::new("quicstamp")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .args(all.get_arguments().map(|argument| argument.clone().hide_env_values(true)))
        .subcommands(all.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()).cloned())
}
