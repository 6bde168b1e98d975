//! What idle endpoints cost their process, beside plain ones. This counts the process's descriptors
//! and threads, and so is one test in a program of its own.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quicstamp_quic::Config;
use quicstamp_quic::client::Error;
use quicstamp_quic::quinn::Binding;
use quicstamp_tests::{Rig, until};
use quinn::{Endpoint, EndpointConfig, TokioRuntime};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::runtime::Handle;

const LIMIT: u64 = 1024;
const MANY: usize = 900;

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        if record.target().starts_with("quicstamp") {
            WARNINGS.lock().unwrap().push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

/// Up to `most` endpoints on the server, each with a binding of its own or with none.
fn open(rig: &Rig, is_plain: bool, most: usize) -> Vec<(Endpoint, Option<Binding>)> {
    let runtime = Handle::current();
    let one = || {
        let (socket, config) = (UdpSocket::bind("0.0.0.0:0").ok()?, EndpointConfig::default());
        if is_plain {
            return Some((Endpoint::new(config, None, socket, Arc::new(TokioRuntime)).ok()?, None));
        }
        let binding = Binding::new(Config::default().listener(rig.options().rings(4).depth(256)));
        Some((binding.endpoint(config, None, socket).ok()?, Some(binding)))
    };
    let all = || {
        let _inside = runtime.enter();
        Ok(std::iter::from_fn(one).take(most).collect())
    };
    rig.server.namespace.enter(all).unwrap()
}

fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

fn field(status: impl Into<PathBuf>, name: &str) -> String {
    let status = fs::read_to_string(status.into()).unwrap();
    let rest = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    rest.split_whitespace().next().unwrap().into()
}

fn kilobytes() -> usize {
    field("/proc/self/status", "RssAnon:").parse().unwrap()
}

/// The status files of the library's threads.
fn threads() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    let is_ours = |task: &PathBuf| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name == "quicstamp\n")
    };
    tasks.filter(is_ours).map(|task| task.join("status")).collect()
}

fn errors(endpoints: &[(Endpoint, Option<Binding>)]) -> Vec<Option<Arc<Error>>> {
    let listeners = endpoints.iter().map(|(_, binding)| binding.as_ref()?.listener());
    listeners.map(|listener| listener.unwrap().daemon_error()).collect()
}

fn registered(endpoints: &[(Endpoint, Option<Binding>)]) -> usize {
    errors(endpoints).iter().filter(|error| error.is_none()).count()
}

fn short(endpoints: &[(Endpoint, Option<Binding>)]) -> usize {
    let errors = errors(endpoints).into_iter().flatten();
    errors.filter(|error| matches!(**error, Error::NoDescriptor { .. })).count()
}

async fn close(endpoints: Vec<(Endpoint, Option<Binding>)>, left: usize) {
    drop(endpoints);
    tokio::task::yield_now().await;
    let is_closed = || fs::read_dir("/proc/self/fd").is_ok_and(|open| open.count() <= left);
    until("all are closed", is_closed).await;
    until("the thread has ended", || threads().is_empty()).await;
}

#[tokio::test]
async fn many_endpoints_fit_where_plain_ones_do() {
    // The allocator would otherwise come to take quinn's buffers of 3 MB from its heap, and fill them.
    // SAFETY: this only tunes the allocator.
    unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20) };
    log::set_logger(&Logger).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    let mut rig = Rig::without_daemon();
    setrlimit(Resource::Nofile, Rlimit { current: Some(LIMIT), ..getrlimit(Resource::Nofile) })
        .unwrap();
    let base = descriptors();

    // Both kinds are open at once, or the second would reuse the memory of the first.
    let before = kilobytes();
    let plain = open(&rig, true, MANY / 2);
    let between = kilobytes();
    let ours = open(&rig, false, MANY / 2);
    let [plain_size, size] = [between - before, kilobytes() - between].map(|all| all / ours.len());
    println!("an endpoint takes {size} kB, and a plain one {plain_size}");
    assert!(size < plain_size + 16, "{size} kB beside {plain_size}");
    drop(plain);
    close(ours, base).await;

    let ours = open(&rig, false, MANY);
    assert_eq!((ours.len(), descriptors()), (MANY, base + MANY));
    until("one thread serves", || threads().len() == 1).await;
    let blocked = u64::from_str_radix(&field(&threads()[0], "SigBlk:"), 16).unwrap();
    let mut signals = (1..32).filter(|signal| ![libc::SIGKILL, libc::SIGSTOP].contains(signal));
    assert!(signals.all(|signal| blocked & 1 << (signal - 1) != 0), "{blocked:x}");
    let sleeps = || field(&threads()[0], "voluntary_ctxt_switches:").parse::<u64>().unwrap();
    let (start, before) = (std::time::Instant::now(), sleeps());
    tokio::time::sleep(Duration::from_secs(1)).await;
    let (woken, seconds) = (sleeps() - before, start.elapsed().as_secs());
    println!("the thread woke {woken} times in {seconds} s");
    assert!(woken <= 20 * seconds, "{woken} wake-ups in {seconds} s");
    assert_eq!(*WARNINGS.lock().unwrap(), [""; 0], "a missing daemon is no warning");

    // The daemon's grants take what can be spared, and each notices its end and its return.
    let share = LIMIT as usize / 16;
    for _ in 0..2 {
        rig.start_daemon(&["--no-pin"]);
        until("some are registered", || registered(&ours) + short(&ours) == MANY).await;
        assert!((1..=share).contains(&registered(&ours)));
        assert!(descriptors() <= LIMIT as usize - share + 8, "the last share is left free");
        rig.stop_daemon(Signal::TERM);
        until("the grants have ended", || registered(&ours) == 0).await;
    }
    close(ours, base).await;

    rig.start_daemon(&["--no-pin"]);
    let ours = open(&rig, false, 2 * share);
    until("a share is registered", || (registered(&ours), short(&ours)) == (share, share)).await;
    close(ours, base).await;

    let plain = open(&rig, true, usize::MAX);
    let most = plain.len();
    close(plain, base).await;
    let ours = open(&rig, false, usize::MAX);
    println!("beside a daemon {} endpoints open, and {most} plain ones", ours.len());
    // The thread may not yet have closed what woke it.
    assert!(ours.len() + 1 >= most && most > MANY, "{} of {most}", ours.len());
    close(ours, base).await;

    // Other files count as well.
    let files = Vec::from_iter((0..980).map(|_| File::open("/dev/null").unwrap()));
    let ours = open(&rig, false, 1);
    assert_eq!(short(&ours), 1);
    drop(files);
    until("it has registered", || registered(&ours) == 1).await;

    // A daemon that hangs is waited for once, and not by each socket in turn.
    rig.signal_daemon(Signal::STOP);
    let late = open(&rig, false, 50);
    assert!(
        errors(&late).iter().all(|error| error.as_ref().unwrap().to_string().contains("timed out"))
    );
    rig.signal_daemon(Signal::CONT);
    until("they have registered", || registered(&late) == 50).await;
}
