//! What the tests and the benchmarks run inside their virtual machines.

mod devices;
mod hardware;
mod systemd;

fn main() {
    let command_line = std::fs::read_to_string("/proc/cmdline").unwrap();
    assert!(
        command_line.contains("quicstamp.guest"),
        "this takes over the machine's NICs and services, so it runs only in the tests' own"
    );
    let args: Vec<_> = std::env::args().skip(1).collect();
    match Vec::from_iter(args.iter().map(String::as_str))[..] {
        ["devices", series] => devices::run(series != "6.1"),
        ["systemd"] => systemd::run(),
        ["times", mode] => hardware::times::run(mode),
        ["settings"] => hardware::settings::run(),
        ["figures"] => hardware::figures::run(),
        _ => panic!("give `devices SERIES`, `systemd`, `times MODE`, `settings` or `figures`"),
    }
}
