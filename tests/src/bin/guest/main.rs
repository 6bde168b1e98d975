//! What the tests run inside their virtual machines.

mod bond;
mod devices;
mod systemd;

fn main() {
    let command_line = std::fs::read_to_string("/proc/cmdline").unwrap();
    assert!(
        command_line.contains("quicstamp.guest"),
        "this takes over the machine's NICs and services, so it runs only in the tests' own"
    );
    let args: Vec<_> = std::env::args().skip(1).collect();
    match &args[..] {
        [what, series] if what == "devices" => devices::run(series != "6.1"),
        [what] if what == "systemd" => systemd::run(),
        _ => panic!("give `devices SERIES` or `systemd`"),
    }
}
