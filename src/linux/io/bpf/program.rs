//! Loads a program from a compiled object, and attaches it.
//!
//! aya can neither bind a program to a device nor call a kernel function, and reading a veth's VLAN tag takes
//! both. So only its parser is used.
#![allow(unsafe_code)]

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use aya_obj::generated::bpf_prog_type::{BPF_PROG_TYPE_SCHED_CLS, BPF_PROG_TYPE_XDP};
use aya_obj::generated::{BPF_PSEUDO_CALL, bpf_attach_type, bpf_cmd, bpf_insn};
use aya_obj::{Object, ProgramSection};
use bytemuck::NoUninit;

use super::call::{address, create};
use super::map;

const DEVICE_BOUND: u32 = 1 << 6;
const DRIVER_MODE: u32 = 1 << 2;
// From RFC 9669.
const CALL: u8 = 0x85;
const MOVE: u8 = 0xb7;
const KERNEL_FUNCTION: u8 = 2;

/// A program, and what it is to be loaded with.
pub struct Program<'a> {
    object: &'static [u8],
    name: &'static str,
    maps: HashMap<&'static str, BorrowedFd<'a>>,
    constants: Vec<(&'static str, Vec<u8>)>,
    kernel_function: Option<u32>,
}

impl<'a> Program<'a> {
    /// The program of this name in an object. Each is for XDP or for tc.
    pub fn new(object: &'static [u8], name: &'static str) -> Self {
        Self { object, name, maps: HashMap::new(), constants: Vec::new(), kernel_function: None }
    }

    /// Gives it a map that it declares.
    pub fn map(mut self, name: &'static str, map: &'a impl AsFd) -> Self {
        self.maps.insert(name, map.as_fd());
        self
    }

    /// Sets one of its constants.
    pub fn set(mut self, name: &'static str, value: impl NoUninit) -> Self {
        self.constants.push((name, bytemuck::bytes_of(&value).to_vec()));
        self
    }

    /// Gives it the number of the one kernel function that it calls, which asks the interface's driver. Without
    /// one, the call fails.
    pub fn calling(self, kernel_function: Option<u32>) -> Self {
        Self { kernel_function, ..self }
    }

    /// Whether the kernel would accept it.
    pub fn verify(&self) -> io::Result<()> {
        self.load(0).map(drop)
    }

    /// Runs it on an interface for as long as the result is open, and so never past the process's end.
    pub fn attach(&self, interface: u32) -> io::Result<OwnedFd> {
        let (program, place) = self.load(interface)?;
        Self::link_to(&program, interface, place)
    }

    /// The same for one of tc's, on what an interface sends.
    pub fn attach_at_egress(&self, interface: u32) -> io::Result<OwnedFd> {
        Self::link_to(&self.load(interface)?.0, interface, bpf_attach_type::BPF_TCX_EGRESS)
    }

    fn link_to(program: &OwnedFd, interface: u32, place: bpf_attach_type) -> io::Result<OwnedFd> {
        let mode = if place == bpf_attach_type::BPF_XDP { DRIVER_MODE } else { 0 };
        let mut attributes = [program.as_raw_fd() as u32, interface, place as u32, mode];
        // SAFETY: there is no address among these.
        unsafe { create(bpf_cmd::BPF_LINK_CREATE, &mut attributes) }
    }

    /// Gives it as the kernel has accepted it, and where it goes.
    fn load(&self, interface: u32) -> io::Result<(OwnedFd, bpf_attach_type)> {
        // The copy is aligned.
        let mut object = Object::parse(&Vec::from(self.object)).map_err(io::Error::other)?;
        let constants = self.constants.iter().map(|(name, value)| (*name, (&value[..], true)));
        object.patch_map_data(constants.collect()).map_err(io::Error::other)?;
        let declared = std::mem::take(&mut object.maps);
        let constants = declared.get(".rodata").map(|own| map::constant(own.data())).transpose()?;
        let maps = declared.iter().map(|(name, declared)| {
            let given = self.maps.get(&**name).copied();
            let map = if name == ".rodata" { constants.as_ref().map(AsFd::as_fd) } else { given };
            // The object's other programs may need maps that this one does not.
            (&**name, map.map_or(-1, |map| map.as_raw_fd()), declared)
        });
        object.relocate_maps(maps, &HashSet::new()).map_err(io::Error::other)?;

        let program = object.programs.get(self.name).ok_or(io::ErrorKind::NotFound)?;
        let mut code = object.functions[&program.function_key()].instructions.clone();
        code.iter_mut().for_each(|instruction| self.link(instruction));
        let (kind, place) = match program.section {
            ProgramSection::Xdp { .. } => (BPF_PROG_TYPE_XDP, bpf_attach_type::BPF_XDP),
            _ => (BPF_PROG_TYPE_SCHED_CLS, bpf_attach_type::BPF_TCX_INGRESS),
        };
        let bound_to = self.kernel_function.map(|_| interface);
        let load = |log: &mut [u8]| {
            let attributes = [
                &[kind as u32, code.len() as u32][..],
                &address(code.as_ptr()),
                &address(program.license.as_ptr()),
                &[u32::from(!log.is_empty()), log.len() as u32],
                &if log.is_empty() { [0; 2] } else { address(log.as_mut_ptr()) },
                // No kernel version.
                &[0, bound_to.map_or(0, |_| DEVICE_BOUND)],
                &bytemuck::cast::<_, [u32; 4]>(*b"sapor\0\0\0\0\0\0\0\0\0\0\0"),
                &[bound_to.unwrap_or(0), place as u32],
            ];
            // SAFETY: the kernel reads the code and the licence, and writes the log, each within its length.
            unsafe { create(bpf_cmd::BPF_PROG_LOAD, &mut attributes.concat()) }
        };
        let program = load(&mut []).map_err(|error| {
            // The verifier's objection is the line before its closing statistics.
            let mut log = vec![0; 1 << 20];
            let _ = load(&mut log);
            let log = String::from_utf8_lossy(&log);
            let objection = log.trim_end_matches('\0').lines().nth_back(1).unwrap_or_default();
            io::Error::new(error.kind(), format!("{error} {objection}").trim_end())
        })?;
        Ok((program, place))
    }

    /// All of the programs' own functions are inlined, so a call of anything but a helper is of the kernel's.
    fn link(&self, instruction: &mut bpf_insn) {
        if instruction.code == CALL && u32::from(instruction.src_reg()) == BPF_PSEUDO_CALL {
            (instruction.code, instruction.imm) = match self.kernel_function {
                Some(number) => (CALL, number as i32),
                None => (MOVE, -libc::EOPNOTSUPP),
            };
            instruction.set_src_reg(self.kernel_function.map_or(0, |_| KERNEL_FUNCTION));
        }
    }
}
