//! The graph as records of the keyspace `memory.index`.
//!
//! A save writes the nodes that have changed, and a header, in one commit. It follows the commits
//! of the vectors that it holds, so no crash leaves an index that is ahead of them. Records name
//! nodes by serial, so removing one moves no other.

use serde::{Deserialize, Serialize};
use stormkeel::typed::encode_value;
use stormkeel::{Keyspace, Transaction};

use super::codes::Code;
use super::{Graph, Slot};
use crate::memory::format::{Tags, decode, take, whole};
use crate::memory::simd::Block;
use crate::memory::view::View;
use crate::memory::{Error, Result};

pub(super) const HEADER_KEY: &[u8] = b"h";
const LINKS: u8 = b'l';
const NODE: u8 = b'n';
pub(super) const RETIREMENT: u8 = b'r';

/// The most memory that is reserved from the header's count of nodes, which may be damaged.
const TRUSTED_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Header {
    /// Random, so that no two saves have the same header.
    pub stamp: u64,
    pub added_through: u64,
    pub retired_through: u64,
    pub nodes: u64,
}

#[derive(Serialize, Deserialize)]
struct Links {
    is_deleted: bool,
    levels: Vec<Vec<u64>>,
}

/// The key of a note that a vector was deleted or replaced. The next save of the index removes it.
pub(in crate::memory) fn retirement_key(serial: u64) -> [u8; 9] {
    key(RETIREMENT, serial)
}

fn key(kind: u8, serial: u64) -> [u8; 9] {
    let mut key = [kind; 9];
    key[1..].copy_from_slice(&serial.to_be_bytes());
    key
}

/// Removes every saved node.
pub(super) fn wipe(transaction: &mut Transaction, keyspace: &Keyspace) {
    transaction.delete_range(keyspace, [LINKS]..[NODE + 1]);
}

/// Writes what has changed. Nodes up to `saved_through` have their codes saved already.
pub(super) fn write(
    graph: &Graph,
    saved_through: u64,
    transaction: &mut Transaction,
    keyspace: &Keyspace,
) -> Result<()> {
    for &serial in &graph.changed {
        let Some(slot) = graph.slot_of(serial) else {
            transaction.delete(keyspace, key(LINKS, serial));
            transaction.delete(keyspace, key(NODE, serial));
            continue;
        };
        let serials = |level| graph.links(slot, level).iter().map(|&to| graph.serial(to));
        let levels = (0..=graph.level(slot)).map(|level| serials(level).collect());
        let links = Links {
            is_deleted: !graph.is_live(slot),
            levels: levels.collect(),
        };
        transaction.put(keyspace, key(LINKS, serial), encode_value(&links)?);
        if serial > saved_through {
            transaction.put(keyspace, key(NODE, serial), encode_node(graph, slot));
        }
    }
    Ok(())
}

/// Fills an empty graph. Records that do not make a whole one give [`Error::Damaged`].
pub(super) fn read(graph: &mut Graph, view: &View, header: Option<&[u8]>) -> Result<Header> {
    let header = header.map(|bytes| decode("the index's header", bytes));
    let header: Header = header.transpose()?.unwrap_or_default();
    ensure(header.added_through.max(header.retired_through) <= view.head.serial)?;
    let node_bytes = graph.codes.dimension + size_of::<Slot>() * graph.capacity(0) + 128;
    graph.reserve((header.nodes as usize).min(TRUSTED_BYTES / node_bytes));
    graph.added_through = header.added_through;

    each(view, NODE, |serial, mut bytes| {
        ensure(serial <= header.added_through)?;
        let tags = Tags::take(&mut bytes)?;
        graph.push(serial, tags, decode_code(graph, bytes)?.probe());
        Ok(())
    })?;
    ensure(graph.len() as u64 == header.nodes)?;

    let lookup = SlotLookup::new(graph.serials());
    let (mut slots, mut links) = (graph.slots(), Vec::new());
    each(view, LINKS, |serial, bytes| {
        let slot = slots.next().ok_or_else(invalid_graph)?;
        let saved: Links = decode("a node's links", bytes)?;
        ensure(graph.serial(slot) == serial && saved.levels.len() == graph.level(slot) + 1)?;
        for (level, serials) in saved.levels.iter().enumerate() {
            ensure(serials.len() <= graph.capacity(level))?;
            links.clear();
            for &serial in serials {
                let to = lookup
                    .find(graph.serials(), serial)
                    .ok_or_else(invalid_graph)?;
                ensure(level == 0 || level <= graph.level(to))?;
                links.push(to);
            }
            graph.restore_links(slot, level, &links);
        }
        if saved.is_deleted {
            graph.restore_deleted(slot);
        }
        Ok(())
    })?;
    ensure(slots.next().is_none())?;
    Ok(header)
}

fn each(view: &View, kind: u8, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
    let mut records = view.snapshot.prefix(&view.keyspaces.index, [kind]);
    while let Some((key, value)) = records.next_borrowed().transpose()? {
        visit(u64::from_be_bytes(whole(&key[1..])?), value)?;
    }
    Ok(())
}

fn encode_node(graph: &Graph, slot: Slot) -> Vec<u8> {
    let (code, mut bytes) = (graph.codes.get(slot), Vec::new());
    graph.tags(slot).encode(&mut bytes);
    bytes.extend(code.scale.step.to_le_bytes());
    bytes.extend(code.scale.error.to_le_bytes());
    let length = bytes.len() + graph.codes.dimension;
    for block in code.blocks {
        bytes.extend(block.0.map(i8::cast_unsigned));
    }
    bytes.truncate(length);
    bytes
}

fn decode_code(graph: &Graph, mut bytes: &[u8]) -> Result<Code> {
    let step = f64::from_le_bytes(take(&mut bytes)?);
    let error = f64::from_le_bytes(take(&mut bytes)?);
    ensure(bytes.len() == graph.codes.dimension && step.is_finite() && error.is_finite())?;
    let blocks = bytes.chunks(Block::NUMBERS).map(|bytes| {
        let mut block = Block::ZERO;
        let pairs = block.0.iter_mut().zip(bytes);
        pairs.for_each(|(number, byte)| *number = byte.cast_signed());
        block
    });
    Ok(graph.codes.assemble(blocks.collect(), step, error))
}

/// Finds the slot of a serial. Serials are put in buckets by their high bits, so that a lookup
/// searches one small bucket.
struct SlotLookup {
    first: u64,
    shift: u32,
    starts: Vec<Slot>,
}

impl SlotLookup {
    fn new(serials: &[u64]) -> SlotLookup {
        let first = serials.first().copied().unwrap_or(0);
        let span = serials.last().map_or(0, |last| last - first);
        let shift = (span / serials.len().max(1) as u64 + 1).ilog2();
        let mut starts = Vec::new();
        for (slot, serial) in (0..).zip(serials) {
            starts.resize(((serial - first) >> shift) as usize + 1, slot);
        }
        starts.push(serials.len() as Slot);
        SlotLookup {
            first,
            shift,
            starts,
        }
    }

    fn find(&self, serials: &[u64], serial: u64) -> Option<Slot> {
        let bucket = usize::try_from(serial.checked_sub(self.first)? >> self.shift).ok()?;
        let &[start, end] = self.starts.get(bucket..)?.first_chunk()?;
        let found = serials[start as usize..end as usize].binary_search(&serial);
        Some(start + found.ok()? as Slot)
    }
}

fn ensure(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(invalid_graph()) }
}

fn invalid_graph() -> Error {
    Error::damaged("the saved index does not make a graph")
}
