//! Loads the embedded object: its shared maps once, and a program once for each interface.

mod placeholders;

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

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

use self::placeholders::Tracing;
use crate::hardware::Nic;
use crate::sys::bpf::{self, Hook};
use crate::{Error, status};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EMBEDDED_OBJECT"));

/// The maps that each interface has to itself.
const PRIVATE: [&str; 4] = ["COUNTERS", "CLOCK", "LAGS", "TARGET"];

/// The maps that lead from a packet to its listener's rings.
pub(crate) struct SharedMaps {
    pub(crate) ports: Map,
    pub(crate) routes: Map,
    pub(crate) local: Map,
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

        match ["PORTS", "ROUTES", "LOCAL", "LISTENERS"].map(|name| ebpf.take_map(name)) {
            [Some(ports), Some(routes), Some(local), Some(Map::ArrayOfMaps(listeners))] => {
                let loader = Self { maps, tracing: OnceLock::new() };
                Ok((loader, SharedMaps { ports, routes, local, listeners }))
            }
            _ => Err(damaged()),
        }
    }

    /// With `hardware`, the program is bound to the device with that index, and must never be
    /// attached in generic mode: older kernels can panic.
    pub(crate) fn load_xdp(
        &self,
        hardware: Option<(u32, &dyn Nic)>,
    ) -> Result<(Program, ClockMaps), Error> {
        let mut linked = self.link(bpf::XDP_PROGRAM)?;
        placeholders::fill_clock(&mut linked.instructions, hardware.map(|(_, nic)| nic));
        let device = hardware.map(|(index, _)| index);
        let load = |multi_buffer| linked.load(Hook::Xdp { device, multi_buffer });
        // Linux 6.3 to 6.6 bind no multi-buffer program to a device.
        let descriptor = load(true).or_else(|error| device.map_or(Err(error), |_| load(false)));
        let (program, [mapping, lags, _]) = linked.finish(descriptor.map_err(Error::Verifier)?)?;
        Ok((program, ClockMaps { mapping: array(mapping)?, lags: array(lags)? }))
    }

    /// Loads the program for both ways into GRO. It stamps nothing until it has a target.
    pub(crate) fn load_tracer(&self) -> Result<Tracer, Error> {
        let tracing =
            self.tracing.get_or_init(Tracing::find).clone().map_err(Error::NoTracepoint)?;
        let mut linked = self.link(bpf::TRACE_PROGRAM)?;
        tracing.fill(&mut linked.instructions).ok_or_else(damaged)?;
        let [receive, fragments] = tracing
            .tracepoints
            .map(|id| linked.load(Hook::Tracepoint(id)).map_err(Error::NoTracepoint));
        let (program, [_, _, target]) = linked.finish(receive?)?;
        Ok(Tracer { program, fragments: fragments?, target: array(target)? })
    }

    /// The instructions of the program `name`, with new private maps.
    fn link(&self, name: &str) -> Result<Linked, Error> {
        let mut object = Object::parse(OBJECT).map_err(Error::system("parse the BPF object"))?;
        let definitions = std::mem::take(&mut object.maps);
        let [counters, clock, lags, target] = PRIVATE.map(|name| private_map(&definitions, name));
        let private = [counters?, clock?, lags?, target?];

        let descriptor = |name: &str| match PRIVATE.iter().position(|&other| other == name) {
            Some(index) => Some(private[index].fd().as_fd().as_raw_fd()),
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
        Ok(Linked { instructions: function.instructions, license: object.license, private })
    }
}

struct Linked {
    instructions: Vec<bpf_insn>,
    license: std::ffi::CString,
    /// In the order of [`PRIVATE`].
    private: [MapData; 4],
}

impl Linked {
    fn load(&self, hook: Hook) -> Result<OwnedFd, String> {
        bpf::load_program(&self.instructions, &self.license, hook)
    }

    fn finish(self, descriptor: OwnedFd) -> Result<(Program, [MapData; 3]), Error> {
        let [counters, others @ ..] = self.private;
        let counters = Map::PerCpuArray(counters).try_into();
        let counters = counters.map_err(Error::system("open a BPF map"))?;
        Ok((Program { descriptor, counters }, others))
    }
}

fn array<T: aya::Pod>(map: MapData) -> Result<Array<MapData, T>, Error> {
    Map::Array(map).try_into().map_err(Error::system("open a BPF map"))
}

/// The programs of one interface in trace mode. They share their maps.
pub(crate) struct Tracer {
    /// For `napi_gro_receive`.
    pub(crate) program: Program,
    /// For `napi_gro_frags`, which some drivers call instead.
    pub(crate) fragments: OwnedFd,
    pub(crate) target: Array<MapData, Target>,
}

/// What a program and the follower of its NIC's clock tell each other.
pub(crate) struct ClockMaps {
    pub(crate) mapping: Array<MapData, MappingWords>,
    pub(crate) lags: Array<MapData, [u64; 2]>,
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
