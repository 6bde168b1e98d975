//! `quicstamp doctor`

use std::sync::Arc;

use anyhow::{Result, ensure};
use quicstamp_daemon::doctor::{self, Finding, Level, Report};
use quicstamp_daemon::hardware;

use crate::Global;
use crate::output::{self, plain, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interface that QUIC packets arrive on
    #[arg(value_name = "IF")]
    interface: String,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let report = crate::block_on(async {
        Ok(doctor::examine(&args.interface, &global.socket(), Arc::new(hardware::probe)).await?)
    })?;
    output::print(global.json, &report, render(&report))?;
    let is_fit = report.findings.iter().all(|finding| finding.level != Level::Problem);
    ensure!(
        is_fit,
        "the daemon would not start on {}; see the cures above",
        plain(&args.interface)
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
    format!("{}\n{gains}", table(["", "ON", "CHECK", "FINDING"], rows))
}
