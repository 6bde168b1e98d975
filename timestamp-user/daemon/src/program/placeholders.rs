//! Fills in what the compiler could not know: kfuncs, and the places of the kernel's fields.

use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_insn};
use quicstamp_common::clock::{NO_HARDWARE, PLACEHOLDER_HELPER};
use quicstamp_common::trace::{Field, Kfunc, Type};

use crate::sys::btf::{self, Btf};

/// `BPF_JMP | BPF_CALL`
const CALL: u8 = 0x85;
/// `BPF_ALU64 | BPF_MOV | BPF_K`
const SET: u8 = 0xb7;
/// `BPF_ALU64 | BPF_ADD | BPF_K`
const ADD: u8 = 0x07;
/// `BPF_LDX | BPF_MEM`, and the bits that give a load's size.
const LOAD: u8 = 0x61;
const SIZE: u8 = 0x18;

const FIELDS: [(Field, &str, &[&str]); 14] = [
    (Field::Device, "sk_buff", &["dev"]),
    (Field::Protocol, "sk_buff", &["protocol"]),
    (Field::Head, "sk_buff", &["head"]),
    (Field::End, "sk_buff", &["end"]),
    (Field::Index, "net_device", &["ifindex"]),
    (Field::Namespace, "net_device", &["nd_net", "net"]),
    (Field::Cookie, "net", &["net_cookie"]),
    (Field::SegmentSize, "skb_shared_info", &["gso_size"]),
    (Field::Flags, "skb_shared_info", &["tx_flags"]),
    (Field::HardwareTime, "skb_shared_info", &["hwtstamps", "hwtstamp"]),
    (Field::Queue, "sk_buff", &["queue_mapping"]),
    (Field::Data, "sk_buff", &["data"]),
    (Field::Len, "sk_buff", &["len"]),
    (Field::FragmentsLen, "sk_buff", &["data_len"]),
];

const KFUNCS: [(Kfunc, &str); 2] =
    [(Kfunc::FromBuffer, "bpf_dynptr_from_skb"), (Kfunc::Cast, "bpf_rdonly_cast")];

const TYPES: [(Type, &str); 2] = [(Type::SharedInfo, "skb_shared_info"), (Type::Bytes, "in6_addr")];

/// Where a program has the NIC's time from.
#[derive(Clone, Copy)]
pub(super) enum HardwareTime {
    None,
    /// XDP's kfunc, by its id.
    Function(u32),
    /// The socket buffer, which needs no call.
    Buffer,
}

fn calls(instructions: &mut [bpf_insn], helper: i32) -> impl Iterator<Item = &mut bpf_insn> {
    let is_call = move |step: &&mut bpf_insn| step.code == CALL && step.src_reg() == 0;
    instructions.iter_mut().filter(is_call).filter(move |call| call.imm == helper)
}

fn link(call: &mut bpf_insn, kfunc: u32) {
    call.set_src_reg(BPF_PSEUDO_KFUNC_CALL as u8);
    call.imm = kfunc as i32;
}

pub(super) fn fill_clock(instructions: &mut [bpf_insn], time: HardwareTime) {
    for call in calls(instructions, PLACEHOLDER_HELPER) {
        // A call's destination register is 0, which is also where its result goes.
        match time {
            HardwareTime::None => (call.code, call.imm) = (SET, NO_HARDWARE),
            HardwareTime::Function(kfunc) => link(call, kfunc),
            HardwareTime::Buffer => (call.code, call.imm) = (SET, 0),
        }
    }
}

/// What the tracepoint's program needs to know of the running kernel.
#[derive(Clone)]
pub(super) struct Tracing {
    pub(super) tracepoints: [u32; 2],
    kfuncs: Vec<(Kfunc, u32)>,
    types: Vec<(Type, u32)>,
    offsets: Vec<(Field, i16)>,
}

impl Tracing {
    pub(super) fn find() -> Result<Self, String> {
        let btf = Btf::of_kernel().map_err(|error| format!("its BTF cannot be read: {error}"))?;
        let id = |kind, name| btf.id(kind, name).ok_or_else(|| format!("it has no {name}"));
        let offset = |&(field, structure, path): &(Field, &str, &[&str])| {
            let offset = btf.offset(structure, path).and_then(|offset| offset.try_into().ok());
            Ok((field, offset.ok_or_else(|| format!("its {structure} has no {}", path[0]))?))
        };
        let kfunc = |&(kfunc, name)| Ok((kfunc, id(btf::FUNC, name)?));
        let structure = |&(structure, name)| Ok((structure, id(btf::STRUCT, name)?));
        Ok(Self {
            kfuncs: KFUNCS.iter().map(kfunc).collect::<Result<_, String>>()?,
            types: TYPES.iter().map(structure).collect::<Result<_, String>>()?,
            tracepoints: [
                id(btf::TYPEDEF, "btf_trace_napi_gro_receive_entry")?,
                id(btf::TYPEDEF, "btf_trace_napi_gro_frags_entry")?,
            ],
            offsets: FIELDS.iter().map(offset).collect::<Result<_, String>>()?,
        })
    }

    /// Fails if the compiler has left a field's placeholder in no form that is known here.
    pub(super) fn fill(&self, instructions: &mut [bpf_insn]) -> Option<()> {
        for &(kfunc, id) in &self.kfuncs {
            calls(instructions, kfunc as i32).for_each(|call| link(call, id));
        }
        for &(structure, id) in &self.types {
            let names = |step: &&mut bpf_insn| step.code == SET && step.imm == structure as i32;
            instructions.iter_mut().filter(names).for_each(|step| step.imm = id as i32);
        }
        for &(field, offset) in &self.offsets {
            let mut is_found = false;
            for step in &mut *instructions {
                if step.code & !SIZE == LOAD && step.off == field as i16 {
                    (step.off, is_found) = (offset, true);
                } else if step.code == ADD && step.imm == field as i32 {
                    (step.imm, is_found) = (offset.into(), true);
                }
            }
            is_found.then_some(())?;
        }
        Some(())
    }
}
