//! Loads the embedded XDP object: its shared maps once, and the program once for each interface.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use aya::Ebpf;
use aya::maps::{Array, Map, MapData, PerCpuArray};
use aya_log::EbpfLogger;
use aya_obj::Object;
use aya_obj::generated::bpf_insn;
use quicstamp_common::clock::{MappingWords, NO_HARDWARE, PLACEHOLDER_HELPER};
use quicstamp_common::maps::{Counter, Counters};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::hardware::Nic;
use crate::sys::bpf;
use crate::{Error, status};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("EMBEDDED_OBJECT"));

/// `BPF_JMP | BPF_CALL`
const CALL: u8 = 0x85;
/// `BPF_ALU64 | BPF_MOV | BPF_K`. A call's destination register is 0 already.
const SET_R0: u8 = 0xb7;

/// The maps that lead from a packet to its listener's rings.
pub(crate) struct SharedMaps {
    pub(crate) ports: Map,
    pub(crate) routes: Map,
    pub(crate) listeners: MapData,
}

pub(crate) struct Loader {
    maps: HashMap<String, OwnedFd>,
}

impl Loader {
    /// Creates the maps, and starts to pass the program's log on.
    pub(crate) fn new() -> Result<(Self, SharedMaps), Error> {
        let mut ebpf = Ebpf::load(OBJECT).map_err(Error::system("create the BPF maps"))?;
        let mut maps = HashMap::new();
        for (name, map) in ebpf.maps() {
            if let Map::Array(data)
            | Map::ArrayOfMaps(data)
            | Map::HashMap(data)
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

        match ["PORTS", "ROUTES", "LISTENERS"].map(|name| ebpf.take_map(name)) {
            [Some(ports), Some(routes), Some(Map::ArrayOfMaps(listeners))] => {
                Ok((Self { maps }, SharedMaps { ports, routes, listeners }))
            }
            _ => Err(damaged()),
        }
    }

    /// Loads the program with counters of its own. With `hardware`, it is bound to the device with
    /// that index, and must never be attached in generic mode: older kernels can panic.
    pub(crate) fn load(
        &self,
        hardware: Option<(u32, &dyn Nic)>,
    ) -> Result<(Program, ClockMaps), Error> {
        let mut object = Object::parse(OBJECT).map_err(Error::system("parse the XDP object"))?;
        let definitions = std::mem::take(&mut object.maps);
        let counters = private_map(&definitions, "COUNTERS")?;
        let (mapping, lags) =
            (private_map(&definitions, "CLOCK")?, private_map(&definitions, "LAGS")?);

        let descriptor = |name: &str| match name {
            "COUNTERS" => Some(counters.fd().as_fd().as_raw_fd()),
            "CLOCK" => Some(mapping.fd().as_fd().as_raw_fd()),
            "LAGS" => Some(lags.fd().as_fd().as_raw_fd()),
            _ => self.maps.get(name).map(OwnedFd::as_raw_fd),
        };
        let maps = definitions
            .iter()
            .filter_map(|(name, map)| Some((name.as_str(), descriptor(name)?, map)));
        let text = object.functions.keys().map(|&(section, _)| section).collect();
        object.relocate_maps(maps, &text).map_err(Error::system("link the program"))?;
        object.relocate_calls(&text).map_err(Error::system("link the program"))?;

        let entry = object.programs.get(bpf::PROGRAM_NAME).ok_or_else(damaged)?;
        let mut instructions =
            object.functions.remove(&entry.function_key()).ok_or_else(damaged)?.instructions;
        let is_placeholder = |step: &bpf_insn| {
            step.code == CALL && step.src_reg() == 0 && step.imm == PLACEHOLDER_HELPER
        };
        let calls: Vec<_> =
            (0..instructions.len()).filter(|&index| is_placeholder(&instructions[index])).collect();
        for call in calls {
            match hardware {
                Some((_, nic)) => nic.link(&mut instructions, call),
                None => (instructions[call].code, instructions[call].imm) = (SET_R0, NO_HARDWARE),
            }
        }

        let device = hardware.map(|(index, _)| index);
        let descriptor =
            bpf::load_program(&instructions, &object.license, device).map_err(Error::Verifier)?;
        let failed = || Error::system("open a BPF map");
        let program = Program {
            descriptor,
            counters: Map::PerCpuArray(counters).try_into().map_err(failed())?,
        };
        let mapping = Map::Array(mapping).try_into().map_err(failed())?;
        Ok((program, ClockMaps { mapping, lags: Map::Array(lags).try_into().map_err(failed())? }))
    }
}

/// What a program and the follower of its NIC's clock tell each other.
pub(crate) struct ClockMaps {
    pub(crate) mapping: Array<MapData, MappingWords>,
    pub(crate) lags: Array<MapData, [u64; 2]>,
}

/// A map for one program alone. It goes without the object's BTF, which only aya's loader has loaded.
fn private_map(definitions: &HashMap<String, aya_obj::Map>, name: &str) -> Result<MapData, Error> {
    let map = definitions.get(name).ok_or_else(damaged)?;
    let plain = aya_obj::Map::new_from_params(
        map.map_type(),
        map.key_size(),
        map.value_size(),
        map.max_entries(),
        map.map_flags(),
    );
    MapData::create(plain, name, None).map_err(Error::system("create a BPF map"))
}

fn damaged() -> Error {
    Error::System { action: "use the XDP object", cause: "it does not match this daemon".into() }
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
