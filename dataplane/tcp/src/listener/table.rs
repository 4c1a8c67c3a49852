//! Connections by four-tuple: a chained hash table that reserves its memory once.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use prefetch_index::prefetch_index;
use ssgen_arena::prefetch_item;
use ssgen_congestion::{Instant, Span};

use crate::receiver::{Receiver, ReceivingHalf, Shared};
use crate::wire::{Ethernet, MacAddress, Packet, Route, bytes_at};
use crate::{ColdTcb, Connection, Settings, Tcb};

/// A connection's place in the table.
pub type Slot = u32;

/// A four-tuple as plain words, with IPv4 addresses mapped into IPv6.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub(super) struct Key {
    /// The peer's, then ours, each with its upper half first.
    addresses: [u64; 4],
    ports: u32,
}

impl PartialEq for Key {
    /// Word by word: a vector compare would have to put a freshly parsed key in memory first.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let ([a, b, c, d], [e, f, g, h]) = (self.addresses, other.addresses);
        self.ports == other.ports && b == f && d == h && a == e && c == g
    }
}

impl Key {
    #[inline(always)]
    pub fn of(packet: &Packet) -> Self {
        let halves = |address| match address {
            IpAddr::V4(address) => [0, 0xffff << 32 | u64::from(address.to_bits())],
            IpAddr::V6(address) => [(address.to_bits() >> 64) as u64, address.to_bits() as u64],
        };
        let ([a, b], [c, d]) = (halves(packet.source), halves(packet.destination));
        let ports = u32::from(packet.source_port) << 16 | u32::from(packet.destination_port);
        Self { addresses: [a, b, c, d], ports }
    }

    /// From what `plain_tuple` gives.
    #[inline(always)]
    pub fn of_tuple(tuple: [u8; 12]) -> Self {
        let word = |at| u32::from_be_bytes(bytes_at(&tuple, at));
        let mapped = |at| 0xffff << 32 | u64::from(word(at));
        Self { addresses: [0, mapped(0), 0, mapped(4)], ports: word(8) }
    }

    pub fn is_ipv6(&self) -> bool {
        (self.addresses[0], self.addresses[1] >> 32) != (0, 0xffff)
    }

    #[inline(always)]
    pub fn hash(&self) -> u64 {
        let mix = |a: u64, b: u64| {
            let product = u128::from(a ^ 0x9E37_79B9_7F4A_7C15) * u128::from(b ^ 0xD1B5_4A32_D192_ED03);
            (product >> 64) as u64 ^ product as u64
        };
        let [a, b, c, d] = self.addresses;
        mix(mix(a ^ b, c ^ d), u64::from(self.ports))
    }
}

/// In this order, so that data in order touches only the first 112 bytes.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(super) struct Entry {
    key: Key,
    /// The next of its bucket or of the free list, plus one.
    next: u32,
    /// When the peer last sent anything, in units of 2^`HEARD_SHIFT` ns.
    heard: u32,
    pub tcb: Tcb,
    pub receiver: Receiver,
    pub cold: ColdTcb,
    /// The link header of the peer's SYN, for what timers send.
    link: (MacAddress, MacAddress, Option<u16>),
}

// With its timer and its bucket, a million connections take under 200 MB.
const _: () = assert!(size_of::<Entry>() <= 160);

/// 67 ms, which lasts for nine years.
const HEARD_SHIFT: u32 = 26;

impl Entry {
    pub fn new(key: Key, ethernet: &Ethernet, (tcb, cold): (Tcb, ColdTcb), receiver: Receiver) -> Self {
        let link = (ethernet.source, ethernet.destination, ethernet.vlan);
        Self { key, next: 0, heard: 0, tcb, receiver, cold, link }
    }

    #[inline(always)]
    pub fn connection<'a>(&'a mut self, settings: &'a Settings, shared: &'a mut Shared) -> Connection<'a> {
        let receiving = Some(ReceivingHalf { receiver: &mut self.receiver, shared });
        Connection { tcb: &mut self.tcb, cold: &mut self.cold, settings, sending: None, receiving }
    }

    #[inline(always)]
    pub fn note_heard(&mut self, now: Instant) {
        self.heard = (now.0 >> HEARD_SHIFT) as u32;
    }

    pub fn silence(&self, now: Instant) -> Span {
        Span(u64::from(((now.0 >> HEARD_SHIFT) as u32).wrapping_sub(self.heard)) << HEARD_SHIFT)
    }

    /// The way to the peer, and our port.
    pub fn way_back(&self) -> (Route, u16) {
        let address =
            |high, low| Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).to_canonical();
        let (Key { addresses: [a, b, c, d], ports }, (destination_mac, source_mac, vlan)) =
            (self.key, self.link);
        let target = SocketAddr::new(address(a, b), (ports >> 16) as u16);
        (Route { source_mac, destination_mac, vlan, source: address(c, d), target, dscp: 0 }, ports as u16)
    }
}

#[derive(Debug)]
pub(super) struct Table {
    /// Slots plus one, so that an empty table is untouched zeroed memory.
    buckets: Vec<u32>,
    entries: Vec<Entry>,
    free: u32,
    capacity: usize,
    len: usize,
    /// The last one found: segments come in bursts.
    recent: Slot,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let (buckets, entries) = (vec![0; capacity.next_power_of_two()], Vec::with_capacity(capacity));
        Self { buckets, entries, free: 0, capacity, len: 0, recent: Slot::MAX }
    }

    /// Touches the buckets and the first `connections` entries. The table must be empty.
    pub fn warm_up(&mut self, connections: usize, unused: Entry) {
        std::hint::black_box(&mut self.buckets).fill(0);
        self.entries.resize(connections.min(self.capacity), unused);
        std::hint::black_box(&mut self.entries).clear();
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    /// How many slots have ever been used.
    pub fn slots(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    fn bucket(&self, key: &Key) -> usize {
        key.hash() as usize & (self.buckets.len() - 1)
    }

    #[inline(always)]
    pub fn find(&mut self, key: &Key) -> Option<Slot> {
        if self.entries.get(self.recent as usize).is_some_and(|entry| entry.key == *key) {
            return Some(self.recent);
        }
        self.recent = self.find_in(self.bucket(key) as u32, key)?;
        Some(self.recent)
    }

    #[inline(always)]
    pub fn find_in(&self, bucket: u32, key: &Key) -> Option<Slot> {
        let mut slot = self.buckets[bucket as usize].checked_sub(1)?;
        while self[slot].key != *key {
            slot = self[slot].next.checked_sub(1)?;
        }
        Some(slot)
    }

    /// Starts loading `key`'s bucket, and returns it for [`Table::prefetch_entry`].
    #[inline(always)]
    pub fn prefetch_bucket(&self, key: &Key) -> u32 {
        let bucket = self.bucket(key);
        prefetch_index(&self.buckets, bucket);
        bucket as u32
    }

    /// Starts loading the first entry of `bucket`.
    #[inline(always)]
    pub fn prefetch_entry(&self, bucket: u32) -> Option<Slot> {
        let slot = self.buckets[bucket as usize].checked_sub(1)?;
        prefetch_item(&self.entries, slot as usize);
        Some(slot)
    }

    /// Adds an entry whose key is not there to a table that is not full.
    pub fn insert(&mut self, mut entry: Entry) -> Slot {
        let bucket = self.bucket(&entry.key);
        entry.next = self.buckets[bucket];
        let slot = if let Some(slot) = self.free.checked_sub(1) {
            self.free = std::mem::replace(&mut self[slot], entry).next;
            slot
        } else {
            self.entries.push(entry);
            self.entries.len() as Slot - 1
        };
        self.buckets[bucket] = slot + 1;
        self.len += 1;
        slot
    }

    /// Frees the slot of a connection that has ended. It stays readable, as one that has ended.
    pub fn remove(&mut self, slot: Slot) {
        let (bucket, next) = (self.bucket(&self[slot].key), self[slot].next);
        let mut before = self.buckets[bucket] - 1;
        if before == slot {
            self.buckets[bucket] = next;
        } else {
            while self[before].next != slot + 1 {
                before = self[before].next - 1;
            }
            self[before].next = next;
        }
        self[slot].next = std::mem::replace(&mut self.free, slot + 1);
        self.len -= 1;
        self.recent = Slot::MAX;
    }
}

impl std::ops::Index<Slot> for Table {
    type Output = Entry;
    #[inline(always)]
    fn index(&self, slot: Slot) -> &Entry {
        &self.entries[slot as usize]
    }
}

impl std::ops::IndexMut<Slot> for Table {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries[slot as usize]
    }
}
