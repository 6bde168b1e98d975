//! Loads the embedded object: its shared maps once, and a program once for each interface.

mod placeholders;

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{LazyLock, OnceLock};

use aya::EbpfLoader;
use aya::maps::{Array, Map, MapData, PerCpuArray};
use aya_log::EbpfLogger;
use aya_obj::Object;
use aya_obj::generated::bpf_insn;
use quicstamp_common::clock::MappingWords;
use quicstamp_common::maps::{Counter, Counters};
use quicstamp_common::trace::Target;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use self::placeholders::{HardwareTime, Tracing};
use crate::sys::bpf::{self, Hook};
use crate::sys::btf::{self, Btf};
use crate::{Error, status};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EMBEDDED_OBJECT"));

/// The maps that each interface has to itself.
const PRIVATE: [&str; 6] = ["COUNTERS", "CLOCK", "LEAST_LAG", "DOUBTED", "NEWEST", "TARGET"];

/// The programs that notice a step of a clock, and the kernel's functions that they go on.
const STEP_WATCHES: [(&str, &str); 2] =
    [("quicstamp_set", "pc_clock_settime"), ("quicstamp_shift", "pc_clock_adjtime")];

/// The maps that lead from a packet to its listener's rings.
pub(crate) struct SharedMaps {
    pub(crate) ports: Map,
    pub(crate) routes: Map,
    pub(crate) local: Map,
    pub(crate) epoch: Map,
    pub(crate) listeners: MapData,
}

pub(crate) struct Loader {
    maps: HashMap<String, OwnedFd>,
    tracing: OnceLock<Result<Tracing, String>>,
}

impl Loader {
    /// Creates the maps, and starts to pass the program's log on.
    pub(crate) fn new() -> Result<(Self, SharedMaps), Error> {
        // `Ebpf::load` would parse all of the kernel's BTF a second time, for nothing.
        let mut ebpf = EbpfLoader::new().load(OBJECT).map_err(Error::from_maps)?;
        let mut maps = HashMap::new();
        for (name, map) in ebpf.maps() {
            if let Map::Array(data)
            | Map::ArrayOfMaps(data)
            | Map::HashMap(data)
            | Map::LpmTrie(data)
            | Map::RingBuf(data) = map
            {
                let descriptor = data.fd().as_fd().try_clone_to_owned();
                maps.insert(name.to_owned(), descriptor.map_err(Error::system("keep a BPF map"))?);
            }
        }

        let logger =
            EbpfLogger::init(&mut ebpf).map_err(Error::system("read the program's log"))?;
        // SAFETY: the logger owns its descriptor, and is never replaced.
        let logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) };
        let mut logger =
            logger.map_err(io::Error::from).map_err(Error::system("read the program's log"))?;
        tokio::spawn(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        });

        match ["PORTS", "ROUTES", "LOCAL", "EPOCH", "LISTENERS"].map(|name| ebpf.take_map(name)) {
            [
                Some(ports),
                Some(routes),
                Some(local),
                Some(epoch),
                Some(Map::ArrayOfMaps(listeners)),
            ] => {
                let loader = Self { maps, tracing: OnceLock::new() };
                Ok((loader, SharedMaps { ports, routes, local, epoch, listeners }))
            }
            _ => Err(damaged()),
        }
    }

    /// Loads the XDP program, with kernel time.
    pub(crate) fn load_xdp(&self) -> Result<Program, Error> {
        let private = Private::new()?;
        let mut linked = self.link(bpf::XDP_PROGRAM, &private)?;
        placeholders::fill_clock(&mut linked.instructions, HardwareTime::None);
        let loaded = linked.load(Hook::Xdp { device: None, multi_buffer: true });
        private.program(loaded.map_err(Error::Verifier)?)
    }

    /// Loads it with the time that `kfunc` gives. It is then bound to the device with `index`, and
    /// must never be attached in generic mode: older kernels can panic.
    pub(crate) fn load_bound_xdp(
        &self,
        index: u32,
        kfunc: u32,
    ) -> Result<(Program, ClockParts), Error> {
        let private = Private::new()?;
        let mut linked = self.link(bpf::XDP_PROGRAM, &private)?;
        placeholders::fill_clock(&mut linked.instructions, HardwareTime::Function(kfunc));
        let load = |multi_buffer| linked.load(Hook::Xdp { device: Some(index), multi_buffer });
        // Linux 6.3 to 6.6 bind no multi-buffer program to a device.
        let loaded = load(true).or_else(|_| load(false)).map_err(Error::Verifier)?;
        let parts = self.clock_parts(&private)?;
        Ok((private.program(loaded)?, parts))
    }

    /// Loads the program for both ways into GRO. It stamps nothing until it has a target.
    pub(crate) fn load_tracer(&self) -> Result<Tracer, Error> {
        self.tracer(Private::new()?, HardwareTime::None)
    }

    /// The same with the NIC's time.
    pub(crate) fn load_clocked_tracer(&self) -> Result<(Tracer, ClockParts), Error> {
        let private = Private::new()?;
        let parts = self.clock_parts(&private)?;
        Ok((self.tracer(private, HardwareTime::Buffer)?, parts))
    }

    fn tracer(&self, private: Private, time: HardwareTime) -> Result<Tracer, Error> {
        let tracing =
            self.tracing.get_or_init(Tracing::find).clone().map_err(Error::NoTracepoint)?;
        let mut linked = self.link(bpf::TRACE_PROGRAM, &private)?;
        placeholders::fill_clock(&mut linked.instructions, time);
        tracing.fill(&mut linked.instructions).ok_or_else(damaged)?;
        let [receive, fragments] = tracing.tracepoints.map(Hook::Tracepoint);
        let program = private.program(linked.load(receive).map_err(no_tracepoint)?)?;
        let target = private.array("TARGET")?;
        Ok(Tracer {
            program,
            fragments: Box::new(Twin { linked, hook: fragments, _maps: private }),
            target,
        })
    }

    fn clock_parts(&self, private: &Private) -> Result<ClockParts, Error> {
        static FUNCTIONS: LazyLock<Option<[u32; 2]>> = LazyLock::new(|| {
            let btf = Btf::of_kernel().ok()?;
            let [set, shift] = STEP_WATCHES.map(|(_, function)| btf.id(btf::FUNC, function));
            Some([set?, shift?])
        });
        let watch = |(&(name, _), id): (&(&str, &str), u32)| {
            self.link(name, private).map_err(|error| error.to_string())?.load(Hook::Entry(id))
        };
        let functions = FUNCTIONS.ok_or_else(|| "its functions for that have other names".into());
        Ok(ClockParts {
            watches: functions.and_then(|ids| STEP_WATCHES.iter().zip(ids).map(watch).collect()),
            mapping: private.array("CLOCK")?,
            least_lag: private.array("LEAST_LAG")?,
        })
    }

    /// The instructions of the program `name`.
    fn link(&self, name: &str, private: &Private) -> Result<Linked, Error> {
        let mut object = parse()?;
        let definitions = std::mem::take(&mut object.maps);
        let descriptor = |name: &str| match private.0.get(name) {
            Some(map) => Some(map.fd().as_fd().as_raw_fd()),
            None => self.maps.get(name).map(OwnedFd::as_raw_fd),
        };
        let maps = definitions
            .iter()
            .filter_map(|(name, map)| Some((name.as_str(), descriptor(name)?, map)));
        let text = object.functions.keys().map(|&(section, _)| section).collect();
        object.relocate_maps(maps, &text).map_err(Error::system("link the program"))?;
        object.relocate_calls(&text).map_err(Error::system("link the program"))?;

        let entry = object.programs.get(name).ok_or_else(damaged)?;
        let function = object.functions.remove(&entry.function_key()).ok_or_else(damaged)?;
        Ok(Linked { instructions: function.instructions, license: object.license })
    }
}

fn no_tracepoint(refusal: String) -> Error {
    let lockdown = std::fs::read_to_string("/sys/kernel/security/lockdown").unwrap_or_default();
    if lockdown.contains("[confidentiality]") {
        Error::Lockdown(refusal)
    } else {
        Error::NoTracepoint(refusal)
    }
}

fn parse() -> Result<Object, Error> {
    Object::parse(OBJECT).map_err(Error::system("parse the BPF object"))
}

struct Linked {
    instructions: Vec<bpf_insn>,
    license: std::ffi::CString,
}

impl Linked {
    fn load(&self, hook: Hook) -> Result<OwnedFd, String> {
        bpf::load_program(&self.instructions, &self.license, hook)
    }
}

/// One interface's [`PRIVATE`] maps.
struct Private(HashMap<&'static str, MapData>);

impl Private {
    fn new() -> Result<Self, Error> {
        let definitions = parse()?.maps;
        let create = |name| Ok((name, private_map(&definitions, name)?));
        PRIVATE.into_iter().map(create).collect::<Result<_, _>>().map(Self)
    }

    fn open(&self, name: &str) -> Result<MapData, Error> {
        let descriptor = self.0.get(name).ok_or_else(damaged)?.fd().as_fd().try_clone_to_owned();
        let descriptor = descriptor.map_err(Error::system("keep a BPF map"))?;
        MapData::from_fd(descriptor).map_err(Error::system("open a BPF map"))
    }

    fn array<T: aya::Pod>(&self, name: &str) -> Result<Array<MapData, T>, Error> {
        Map::Array(self.open(name)?).try_into().map_err(Error::system("open a BPF map"))
    }

    fn program(&self, descriptor: OwnedFd) -> Result<Program, Error> {
        let counters = Map::PerCpuArray(self.open("COUNTERS")?).try_into();
        Ok(Program { descriptor, counters: counters.map_err(Error::system("open a BPF map"))? })
    }
}

/// The programs of one interface in trace mode. They share their maps.
pub(crate) struct Tracer {
    /// For `napi_gro_receive`.
    pub(crate) program: Program,
    /// For `napi_gro_frags`, which some drivers call instead.
    pub(crate) fragments: Box<Twin>,
    pub(crate) target: Array<MapData, Target>,
}

/// A program that the kernel has accepted, for another hook. The verifier takes its time over
/// it, so it is loaded only to be attached.
pub(crate) struct Twin {
    linked: Linked,
    hook: Hook,
    /// Its instructions name their descriptors.
    _maps: Private,
}

impl Twin {
    pub(crate) fn load(&self) -> Result<OwnedFd, Error> {
        self.linked.load(self.hook).map_err(no_tracepoint)
    }
}

/// What the follower of a NIC's clock needs of a program.
pub(crate) struct ClockParts {
    pub(crate) mapping: Array<MapData, MappingWords>,
    pub(crate) least_lag: Array<MapData, u64>,
    /// The programs that tell it of steps, or why the kernel has refused them.
    pub(crate) watches: Result<Vec<OwnedFd>, String>,
}

fn private_map(definitions: &HashMap<String, aya_obj::Map>, name: &str) -> Result<MapData, Error> {
    let map = definitions.get(name).ok_or_else(damaged)?;
    let shape =
        [map.map_type(), map.key_size(), map.value_size(), map.max_entries(), map.map_flags()];
    bpf::create_map(name, shape).map_err(Error::system("create a BPF map"))
}

fn damaged() -> Error {
    Error::System { action: "use the BPF object", cause: "it does not match this daemon".into() }
}

/// The program of one interface.
pub(crate) struct Program {
    descriptor: OwnedFd,
    counters: PerCpuArray<MapData, Counters>,
}

impl Program {
    /// A number that grows with each packet that the program gets, whatever that is.
    pub(crate) fn seen(&self) -> u64 {
        self.counters.get(&0, 0).map_or(0, |per_cpu| per_cpu.iter().flatten().sum())
    }

    pub(crate) fn counters(&self) -> status::Counters {
        let per_cpu = self.counters.get(&0, 0).ok();
        let sum = |counter: Counter| {
            per_cpu.iter().flat_map(|all| all.iter()).map(|cpu| cpu[counter as usize]).sum::<u64>()
        };
        status::Counters {
            stamped: sum(Counter::Kernel) + sum(Counter::Hardware),
            hardware: sum(Counter::Hardware),
            shared_ring: sum(Counter::SharedRing),
            duplicate: sum(Counter::Duplicate),
            crowded: sum(Counter::Crowded),
            unparseable: sum(Counter::Unparseable),
        }
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
