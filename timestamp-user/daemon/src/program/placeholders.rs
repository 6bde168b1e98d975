//! Fills in what the compiler could not know: kfuncs, and the places of the kernel's fields.

use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_insn};
use quicstamp_common::clock::{self, NO_HARDWARE};
use quicstamp_common::trace::{self, Field};

use crate::hardware::Nic;
use crate::sys::btf::{self, Btf};

/// `BPF_JMP | BPF_CALL`
const CALL: u8 = 0x85;
/// `BPF_ALU64 | BPF_MOV | BPF_K`. A call's destination register is 0 already.
const SET_R0: u8 = 0xb7;
/// `BPF_ALU64 | BPF_ADD | BPF_K`
const ADD: u8 = 0x07;
/// `BPF_LDX | BPF_MEM`, and the bits that give a load's size.
const LOAD: u8 = 0x61;
const SIZE: u8 = 0x18;

const FIELDS: [(Field, &str, &[&str]); 8] = [
    (Field::Device, "sk_buff", &["dev"]),
    (Field::Protocol, "sk_buff", &["protocol"]),
    (Field::Head, "sk_buff", &["head"]),
    (Field::End, "sk_buff", &["end"]),
    (Field::Index, "net_device", &["ifindex"]),
    (Field::Namespace, "net_device", &["nd_net", "net"]),
    (Field::Cookie, "net", &["net_cookie"]),
    (Field::SegmentSize, "skb_shared_info", &["gso_size"]),
];

fn calls(step: &bpf_insn, helper: i32) -> bool {
    step.code == CALL && step.src_reg() == 0 && step.imm == helper
}

/// Has the XDP program ask `nic` for a packet's time, or nobody.
pub(super) fn fill_clock(instructions: &mut Vec<bpf_insn>, nic: Option<&dyn Nic>) {
    for index in 0..instructions.len() {
        let step = &mut instructions[index];
        if calls(step, clock::PLACEHOLDER_HELPER) {
            match nic {
                Some(nic) => nic.link(instructions, index),
                None => (step.code, step.imm) = (SET_R0, NO_HARDWARE),
            }
        }
    }
}

/// What the tracepoint's program needs to know of the running kernel.
#[derive(Clone)]
pub(super) struct Tracing {
    pub(super) tracepoints: [u32; 2],
    kfunc: u32,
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
        Ok(Self {
            kfunc: id(btf::FUNC, "bpf_dynptr_from_skb")?,
            tracepoints: [
                id(btf::TYPEDEF, "btf_trace_napi_gro_receive_entry")?,
                id(btf::TYPEDEF, "btf_trace_napi_gro_frags_entry")?,
            ],
            offsets: FIELDS.iter().map(offset).collect::<Result<_, String>>()?,
        })
    }

    /// Fails if the compiler has left a field's placeholder in no form that is known here.
    pub(super) fn fill(&self, instructions: &mut [bpf_insn]) -> Option<()> {
        for call in instructions.iter_mut().filter(|step| calls(step, trace::PLACEHOLDER_HELPER)) {
            call.set_src_reg(BPF_PSEUDO_KFUNC_CALL as u8);
            call.imm = self.kfunc as i32;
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
