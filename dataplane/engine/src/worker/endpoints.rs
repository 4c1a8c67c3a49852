//! From a frame's addresses to a flow, and the choice of source ports for new flows.

use std::net::{IpAddr, SocketAddr, SocketAddrV4};

use ssgen_arena::prefetch_item;
use ssgen_config::NetworkPlan;
use ssgen_tcp::wire::Packet;

use super::table::Slot;
use crate::departure::Endpoint;
use crate::rss::Rss;

/// An entry is a flow's slot, or this plus a download's, or `OWNERS` plus the worker that owns a free endpoint.
const DOWNLOADS: u32 = 0x8000_0000;
const OWNERS: u32 = 0xFFFF_0000;
const CONTROL: u32 = u32::MAX;

/// What an endpoint is being used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Flow(Slot),
    Download(Slot),
    Control,
    /// No flow here; this worker owns it.
    Vacant(usize),
}

#[derive(Clone)]
pub struct Endpoints {
    /// The sources are a client's addresses, and the targets are ours.
    is_server: bool,
    first_source: IpAddr,
    sources: usize,
    targets: Vec<SocketAddr>,
    /// Addresses as numbers with ports, and the index of each in `targets`, in order.
    sorted_targets: Vec<((u128, u16), usize)>,
    /// The first source and the target, if those are IPv4 and there is no other target.
    usual: Option<(u32, SocketAddrV4)>,
    routes: usize,
    first_port: u16,
    /// By port, then source, then target, so that consecutive flows spread over the addresses.
    table: Vec<u32>,
    mine: u32,
    /// Per target: where to look next, and how many are free.
    cursors: Vec<(usize, usize)>,
}

#[inline(always)]
fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Endpoints {
    /// Twice the endpoints that `flows` need, where there are as many, so that a port rests between uses.
    pub fn new(network: &NetworkPlan, flows: usize, workers: usize, rss: Option<&Rss>, seed: u64) -> Self {
        let ports = network.ports_wanted(flows, workers);
        let first_port =
            network.source_ports.start() + (seed % (network.source_ports.len() - ports + 1) as u64) as u16;
        let mut endpoints = Self::of_ports(network, first_port, ports);
        if workers > 1 {
            for index in 0..endpoints.table.len() {
                let endpoint = endpoints.at(index);
                let (local, peer) = endpoints.addresses(endpoint);
                let owner = rss.map_or(index / endpoints.targets.len(), |rss| rss.queue_for(peer, local));
                endpoints.table[index] = OWNERS + (owner % workers) as u32;
            }
        }
        endpoints
    }

    /// Every port of a client's addresses, for a worker that is given their connections.
    pub fn of_client(network: &NetworkPlan, worker: usize) -> Self {
        let mut endpoints = Self { is_server: true, ..Self::of_ports(network, 0, 1 << u16::BITS) };
        endpoints.table.fill(OWNERS + worker as u32);
        endpoints.for_worker(worker)
    }

    fn of_ports(network: &NetworkPlan, first_port: u16, ports: usize) -> Self {
        let (sources, targets) = (network.source_count as usize, network.targets.clone());
        let mut sorted_targets: Vec<_> = targets
            .iter()
            .enumerate()
            .map(|(index, target)| ((number(target.ip()), target.port()), index))
            .collect();
        sorted_targets.sort_unstable();
        let usual = match (network.first_source, &targets[..]) {
            (IpAddr::V4(first), &[SocketAddr::V4(only)]) => Some((first.to_bits(), only)),
            _ => None,
        };
        Self {
            usual,
            routes: sources * targets.len(),
            is_server: false,
            first_source: network.first_source,
            sources,
            sorted_targets,
            first_port,
            table: vec![OWNERS; ports * sources * targets.len()],
            mine: OWNERS,
            cursors: Vec::new(),
            targets,
        }
    }

    /// One worker's own copy.
    pub fn for_worker(&self, worker: usize) -> Self {
        let (mine, targets) = (OWNERS + worker as u32, self.targets.len());
        let owned =
            |target| self.table[target..].iter().step_by(targets).filter(|&&entry| entry == mine).count();
        Self { mine, cursors: (0..targets).map(|target| (target, owned(target))).collect(), ..self.clone() }
    }

    #[inline(always)]
    pub fn route_count(&self) -> usize {
        self.routes
    }

    pub fn free(&self, target: usize) -> usize {
        self.cursors[target].1
    }

    #[inline]
    pub fn target_of(&self, endpoint: Endpoint) -> usize {
        if self.targets.len() == 1 { 0 } else { usize::from(endpoint.route) % self.targets.len() }
    }

    /// Our address and the peer's.
    pub fn addresses(&self, endpoint: Endpoint) -> (SocketAddr, SocketAddr) {
        let source = number(self.first_source) + (usize::from(endpoint.route) / self.targets.len()) as u128;
        let source = match self.first_source {
            IpAddr::V4(_) => IpAddr::V4((source as u32).into()),
            IpAddr::V6(_) => IpAddr::V6(source.into()),
        };
        let (client, server) =
            (SocketAddr::new(source, endpoint.port), self.targets[self.target_of(endpoint)]);
        if self.is_server { (server, client) } else { (client, server) }
    }

    /// The endpoint for traffic between these two, if both addresses and the server's port are in the plan.
    #[inline(always)]
    pub fn identify(&self, local: (IpAddr, u16), peer: (IpAddr, u16)) -> Option<Endpoint> {
        let (client, server) = if self.is_server { (peer, local) } else { (local, peer) };
        let source = match (client.0, self.first_source) {
            (IpAddr::V4(own), IpAddr::V4(first)) => own.to_bits().wrapping_sub(first.to_bits()) as usize,
            (IpAddr::V6(own), IpAddr::V6(first)) => {
                own.to_bits().wrapping_sub(first.to_bits()).try_into().ok()?
            }
            _ => return None,
        };
        let server = (number(server.0), server.1);
        let target = match self.sorted_targets[..] {
            [(only, _)] => (only == server).then_some(0)?,
            ref all => all[all.binary_search_by_key(&server, |target| target.0).ok()?].1,
        };
        (source < self.sources)
            .then(|| Endpoint { route: (source * self.targets.len() + target) as u16, port: client.1 })
    }

    /// The same for a packet that has arrived.
    #[inline(always)]
    pub fn of_packet(&self, packet: &Packet) -> Option<Endpoint> {
        self.identify((packet.destination, packet.destination_port), (packet.source, packet.source_port))
    }

    /// As `of_packet` and `flow` together, for the usual plan; `None` for any other.
    #[inline(always)]
    pub fn usual_flow(&self, packet: &Packet) -> Option<Slot> {
        let (Some((first, target)), IpAddr::V4(own), IpAddr::V4(other)) =
            (self.usual, packet.destination, packet.source)
        else {
            return None;
        };
        let (local, peer) = ((own, packet.destination_port), (other, packet.source_port));
        let (client, server) = if self.is_server { (peer, local) } else { (local, peer) };
        let source = client.0.to_bits().wrapping_sub(first) as usize;
        if source >= self.sources || server != (*target.ip(), target.port()) {
            return None;
        }
        self.flow(Endpoint { route: source as u16, port: client.1 })
    }

    /// Starts loading the entry for a client's frame with this `plain_tuple`, in the usual plan.
    #[inline(always)]
    pub fn prefetch(&self, [_, _, _, _, a, b, c, d, _, _, high, low]: [u8; 12]) {
        if let Some((first, _)) = self.usual {
            let route = u32::from_be_bytes([a, b, c, d]).wrapping_sub(first) as u16;
            prefetch_item(&self.table, self.index(Endpoint { route, port: u16::from_be_bytes([high, low]) }));
        }
    }

    /// `None` for a port that no worker uses.
    #[inline(always)]
    pub fn lookup(&self, endpoint: Endpoint) -> Option<Use> {
        Some(match *self.table.get(self.index(endpoint))? {
            slot @ ..DOWNLOADS => Use::Flow(Slot(slot)),
            slot @ DOWNLOADS..OWNERS => Use::Download(Slot(slot - DOWNLOADS)),
            CONTROL => Use::Control,
            owner => Use::Vacant((owner - OWNERS) as usize),
        })
    }

    #[inline(always)]
    pub fn flow(&self, endpoint: Endpoint) -> Option<Slot> {
        self.table.get(self.index(endpoint)).copied().filter(|&slot| slot < DOWNLOADS).map(Slot)
    }

    /// Takes the free endpoint towards `target` that comes next in rotation.
    pub fn take(&mut self, target: usize, slot: Slot) -> Option<Endpoint> {
        let (mut index, free) = self.cursors[target];
        let free = free.checked_sub(1)?;
        let step = |index| {
            Some(index + self.targets.len()).filter(|&next| next < self.table.len()).unwrap_or(target)
        };
        while self.table[index] != self.mine {
            index = step(index);
        }
        self.cursors[target] = (step(index), free);
        self.table[index] = slot.0;
        Some(self.at(index))
    }

    /// The same for a download.
    pub fn take_for_download(&mut self, target: usize, slot: Slot) -> Option<Endpoint> {
        self.take(target, Slot(DOWNLOADS + slot.0))
    }

    /// Takes a free endpoint that a client has chosen.
    pub fn take_this(&mut self, endpoint: Endpoint, slot: Slot) {
        let (index, target) = (self.index(endpoint), self.target_of(endpoint));
        self.table[index] = slot.0;
        self.cursors[target].1 -= 1;
    }

    pub fn give_back(&mut self, endpoint: Endpoint) {
        let (index, target) = (self.index(endpoint), self.target_of(endpoint));
        self.table[index] = self.mine;
        self.cursors[target].1 += 1;
    }

    /// Sets aside the first endpoint towards `target`. Call it before making the workers' copies.
    pub fn reserve_for_control(&mut self, target: usize) -> Endpoint {
        self.table[target] = CONTROL;
        self.at(target)
    }

    #[inline(always)]
    fn index(&self, endpoint: Endpoint) -> usize {
        usize::from(endpoint.port.wrapping_sub(self.first_port)) * self.route_count()
            + usize::from(endpoint.route)
    }

    fn at(&self, index: usize) -> Endpoint {
        let routes = self.route_count();
        let (port, route) = if routes == 1 { (index, 0) } else { (index / routes, index % routes) };
        Endpoint { route: route as u16, port: self.first_port + port as u16 }
    }
}
