//! The table of light flows: its cells, which are replaced by more as it fills, and the ways that they name.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_ARRAY;
use bytemuck::Zeroable;

use super::cells::{CLOSED_WAY, Cells, WAYS};
use super::slot::{Exit, Hop, Secret};
use crate::io::Port;
use crate::io::bpf::{Map, Program, Shared};

const LANES: usize = 4;

/// How the packets of the flows that come by one port leave.
#[derive(Zeroable)]
#[repr(C)]
struct Way {
    hop: Hop,
    /// One more than that port, or zero while it is closed.
    ingress: AtomicU64,
}

pub struct LightTable {
    /// Those that the programs have.
    pub cells: Arc<Cells>,
    holder: Map<u32, i32>,
    row_count: Map<u32, u64>,
    ways: Shared<Way>,
    counts: Shared<[AtomicU64; 4]>,
    secrets: [Secret; 2],
}

impl LightTable {
    /// The numbers that a way can have.
    pub const WAYS: std::ops::Range<u16> = CLOSED_WAY + 1..WAYS as u16;

    pub(super) fn new(rows: usize, secrets: [Secret; 2]) -> io::Result<Self> {
        let cells = Arc::new(Cells::new(rows, secrets)?);
        let table = Self {
            holder: cells.map.holder()?,
            cells,
            row_count: Map::new(BPF_MAP_TYPE_ARRAY, 1)?,
            ways: Shared::new(WAYS)?,
            counts: Shared::new(LANES * WAYS)?,
            secrets,
        };
        table.install(&table.cells).map(|()| table)
    }

    /// Between the two steps, the programs find nothing.
    fn install(&self, cells: &Cells) -> io::Result<()> {
        self.holder.set(0, cells.map.as_fd().as_raw_fd())?;
        self.row_count.set(0, cells.rows() as u64)
    }

    /// Gives the programs so many empty rows, and returns the cells that they had.
    pub fn replace_cells(&mut self, rows: usize) -> io::Result<Arc<Cells>> {
        let cells = Arc::new(Cells::new(rows, self.secrets)?);
        self.install(&cells).map(|()| std::mem::replace(&mut self.cells, cells))
    }

    pub(super) fn add_maps_to<'a>(&'a self, program: Program<'a>) -> Program<'a> {
        program
            .map("rows", &self.holder)
            .map("row_count", &self.row_count)
            .map("ways", &self.ways.map)
            .map("way_counts", &self.counts.map)
    }

    /// Opens a way that no cell names.
    pub fn open(&self, way: u16, ingress: Port, exit: &Exit) {
        let way = &self.ways.elements[usize::from(way)];
        way.hop.set(exit);
        way.ingress.store(ingress as u64 + 1, Release);
    }

    /// Leaves the packets of a way's flows to userspace.
    pub fn close(&self, way: u16) {
        self.ways.elements[usize::from(way)].ingress.store(0, Release);
    }

    /// For each class, the packets and the bytes that have gone by a way since the last call, which must be under 64 GiB.
    pub fn take_counts(&self, way: u16) -> [[u64; 2]; 3] {
        let lanes = self.counts.elements.iter().skip(way.into()).step_by(WAYS);
        std::array::from_fn(|class| {
            let busy =
                lanes.clone().map(|lane| &lane[class]).filter(|count| count.load(Relaxed) != 0);
            let counts = busy.map(|count| super::split(count.swap(0, Relaxed)));
            counts.fold([0; 2], |sum, more| [sum[0] + more[0], sum[1] + more[1]])
        })
    }
}
