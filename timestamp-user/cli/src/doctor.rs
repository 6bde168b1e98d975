//! `quicstamp doctor`

use anyhow::{Result, ensure};
use quicstamp_daemon::doctor::{self, Finding, Level, Report};

use crate::Global;
use crate::output::{self, plain, table};
use crate::settings::Settings;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interfaces that QUIC packets arrive on
    #[arg(value_name = "IF", required_unless_present = "config")]
    interfaces: Vec<String>,
    #[command(flatten)]
    settings: Settings,
}

pub(crate) fn run(args: Args, global: &Global) -> Result<()> {
    let config = args.settings.config(args.interfaces, global)?;
    let report = crate::block_on(async { Ok(doctor::examine(&config).await?) })?;
    output::print(global.json, &report, render(&report))?;
    ensure!(
        report.starts != Some(false),
        "the daemon would not start on {}; see the cures above",
        plain(&config.interfaces.join(", "))
    );
    Ok(())
}

fn render(report: &Report) -> String {
    let rows = report.findings.iter().flat_map(
        |Finding { interface, check, level, detail, cure, .. }| {
            let level = match level {
                Level::Ok => "ok",
                Level::Note => "note",
                Level::Problem => "PROBLEM",
            };
            let finding =
                [level, interface.as_deref().unwrap_or("host"), check, detail].map(String::from);
            let cure =
                cure.as_ref().map(|cure| ["", "", "", &format!("-> {cure}")].map(String::from));
            [finding].into_iter().chain(cure)
        },
    );
    let gains: String = report
        .gains
        .iter()
        .map(|gain| format!("What quicstamp gains on {}\n", plain(gain)))
        .collect();
    let verdict = match report.starts {
        Some(true) => "The daemon would start.\n",
        Some(false) => "",
        None => "Only an attach can tell whether the daemon would start.\n",
    };
    format!("{}\n{gains}{verdict}", table(["", "ON", "CHECK", "FINDING"], rows))
}
