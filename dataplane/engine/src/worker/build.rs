//! Making the workers of a run.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use ssgen_config::{MacAddress, Mode, NetworkPlan, Plan};
use ssgen_congestion::{Rate, Span};
use ssgen_tcp::sender::Arenas;
use ssgen_tcp::wire::Route;
use ssgen_tcp::{ReceiveWindow, Settings};

use super::accounts::{Accounts, Meter, Recorder};
use super::commands::Commands;
use super::compensation::Compensation;
use super::control_connections::ControlConnections;
use super::downloads::Downloads;
use super::endpoints::Endpoints;
use super::flows::Flows;
use super::lifecycle::Lifecycle;
use super::opener::Opener;
use super::pacer::Pacer;
use super::preambles::Preambles;
use super::receive::Receive;
use super::schedule::Schedule;
use super::shared::Shared;
use super::table::FlowTable;
use super::transmit::Transmit;
use super::turn::Worker;
use super::workload::{Workload, share};
use crate::channel::ControlChannel;
use crate::departure::Endpoint;
use crate::far_end::FarSender;
use crate::framer::{Framer, Payload};
use crate::neighbour::Host;
use crate::path::{Path, SharedPath};
use crate::port::Capabilities;
use crate::rss::Rss;

/// Arenas reserve address space for this many bursts and holes, which is four of TCP's largest windows in
/// single segments, or more if the path holds more. Memory is touched only as they fill.
const LEAST_ARENA: u64 = 3 << 20;
const LARGEST_ARENA: u64 = 1 << 27;

/// How many bursts are touched ahead of time.
const LEAST_WARM_UP: u64 = 1 << 16;
const LARGEST_WARM_UP: u64 = 1 << 20;

/// The rate to provide for where the plan names none.
const ASSUMED_RATE: Rate = Rate(200_000_000_000);

/// In a run without a duration, and for a server's client, how many user timeouts a closed window gets.
const CLOSED_WINDOW_TIMEOUTS: u64 = 3;

/// What the workers need to know of the port that they will run on.
#[derive(Clone, Debug)]
pub struct Wiring {
    pub local_mac: MacAddress,
    /// One for each target.
    pub next_hops: Vec<MacAddress>,
    pub capabilities: Capabilities,
    pub rss: Option<Rss>,
    /// Varies source ports and initial sequence numbers, so that a run does not meet the last one's remains.
    pub port_seed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BuildError {
    #[error(
        "too few source ports: worker {worker} needs {needed} towards {target} and has {available}; \
         give more source addresses (--ip FIRST-LAST/LEN) or more targets"
    )]
    TooFewPorts { worker: usize, target: SocketAddr, needed: usize, available: usize },
}

/// One worker for each channel.
pub fn build_workers(
    plan: &Plan,
    wiring: &Wiring,
    channels: &[Arc<ControlChannel>],
) -> Result<Vec<Worker>, BuildError> {
    build_on(SharedPath::new(plan), plan, wiring, channels)
}

/// The same, and those of a built-in far end that sends the run's downloads.
pub fn build_both_ends(
    plan: &Plan,
    wiring: &Wiring,
    channels: &[Arc<ControlChannel>],
    far: Option<&FarSender>,
) -> Result<(Vec<Worker>, Vec<Worker>), BuildError> {
    let path = SharedPath::new(plan);
    let mut near = build_on(path.clone(), plan, wiring, channels)?;
    let Some(FarSender { plan: far, channels }) = far else { return Ok((near, Vec::new())) };
    let path = if plan.shares_links() { path.opposite(far) } else { SharedPath::new(far) };
    let next_hops = vec![wiring.local_mac; wiring.next_hops.len()];
    let back = Wiring { local_mac: wiring.next_hops[0], next_hops, rss: None, ..wiring.clone() };
    let far = build_on(path, far, &back, channels)?;
    near.iter_mut().for_each(|worker| worker.far_end = Some(far[0].flows.lifecycle.shared.clone()));
    Ok((near, far))
}

fn build_on(
    path: Arc<SharedPath>,
    plan: &Plan,
    wiring: &Wiring,
    channels: &[Arc<ControlChannel>],
) -> Result<Vec<Worker>, BuildError> {
    let (workers, targets) = (channels.len(), plan.network.targets.len());
    let shared = Arc::new(Shared::new(workers, targets, plan.has_control_connections()));
    if !plan.downloads.is_empty() {
        shared.uploads_to_connect.store(plan.groups.iter().map(|group| group.flows as usize).sum(), Relaxed);
    }
    let mut endpoints = Endpoints::new(
        &plan.network,
        plan.max_flows as usize,
        workers,
        wiring.rss.as_ref(),
        wiring.port_seed,
    );
    let control = (0..targets)
        .filter(|_| plan.has_control_connections())
        .map(|target| endpoints.reserve_for_control(target))
        .collect();
    let common = Common { plan, wiring, shared, path, endpoints, control, workers };
    channels.iter().enumerate().map(|(index, channel)| common.worker(index, channel)).collect()
}

struct Common<'a> {
    plan: &'a Plan,
    wiring: &'a Wiring,
    shared: Arc<Shared>,
    path: Arc<SharedPath>,
    endpoints: Endpoints,
    control: Vec<Endpoint>,
    workers: usize,
}

impl Common<'_> {
    fn worker(&self, index: usize, channel: &Arc<ControlChannel>) -> Result<Worker, BuildError> {
        let (plan, workers) = (self.plan, self.workers);
        // A flow that is closing keeps its slot while its successor opens.
        // A client's flows may all come to one worker.
        let is_server = plan.serving.is_some();
        let slots =
            2 * (plan.max_flows as usize).div_ceil(if is_server { 1 } else { workers }) + plan.groups.len();
        let random = |seed| {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            (0..index).for_each(|_| random.jump());
            random
        };
        let workload = Workload::new(plan, index as u32, workers as u32, slots, random(plan.seed));
        let (workload, endpoints) = if is_server {
            (workload.passive(), Endpoints::of_client(&plan.network, index))
        } else {
            let endpoints = self.endpoints.for_worker(index);
            self.check_ports(index, &endpoints)?;
            (workload, endpoints)
        };
        let routes = self.routes(&endpoints);

        let wire_seed = !plan.seed ^ self.wiring.port_seed;
        let timestamp_origin =
            plan.timestamp_origin.unwrap_or_else(|| Xoshiro256PlusPlus::seed_from_u64(wire_seed).next_u32());
        let (settings, shared) = (tcp_settings(plan, timestamp_origin), &self.shared);
        let mut opener = Opener::new(random(wire_seed));
        let control = (index == 0 && plan.has_control_connections()).then(|| {
            ControlConnections::new(&self.control, settings, &mut opener, channel.clone(), shared.clone())
        });
        let downloads = (!plan.downloads.is_empty()).then(|| {
            let opener = Opener::new(random(!wire_seed));
            let own = Plan { groups: plan.downloads.clone(), ..plan.clone() };
            let workload = Workload::new(&own, index as u32, workers as u32, slots, random(plan.seed));
            Box::new(Downloads::new(
                plan,
                (index, workers),
                slots,
                (workload, opener),
                settings,
                shared.clone(),
            ))
        });
        let (mut capabilities, is_virtual) = (self.wiring.capabilities, plan.mode == Mode::Sim);
        // A responder's port carries filler for its other tests.
        let uses_scratch = is_server && plan.verify && plan.mode == Mode::Port;
        capabilities.tso.take_if(|_| uses_scratch);
        let host = match plan.network.targets[..] {
            [own, ..] if is_server => {
                NetworkPlan { first_source: own.ip(), source_count: 1, ..plan.network.clone() }
            }
            _ => plan.network.clone(),
        };
        let payload = if plan.verify { Payload::Pattern } else { Payload::Filler };
        Ok(Worker {
            receive: Receive::new(index, Host::new(self.wiring.local_mac, &host), shared.clone()),
            flows: Flows::new(
                flow_table(plan, slots, workers, settings),
                Pacer::new(
                    (slots, workload.has_many_flows()),
                    plan.burst,
                    plan.rate,
                    plan.strict && !is_virtual,
                    shared.clone(),
                ),
                Lifecycle::new(plan, (index, workers), slots, workload, endpoints, opener, shared.clone()),
                Compensation::new(plan.strict, !capabilities.keeps_acks_apart),
                downloads,
            ),
            transmit: Transmit {
                departing: Default::default(),
                path: Path::new(plan, self.path.clone(), index),
                framer: Framer::new(&routes, capabilities, payload).serving(is_server),
                launch_lead: capabilities.launch_lead,
                preambles: Preambles::new(plan.network.targets.len()),
                first_routes: self.first_routes(),
                has_classes: plan.classes().len() > 1,
                uses_scratch,
            },
            accounts: Accounts::new(plan, Meter::new(is_virtual), Recorder::new(plan, channel.clone())),
            schedule: Schedule::new(plan, channel.clone(), shared.clone()),
            commands: Commands::new(channel.clone()),
            control,
            far_end: None,
            base_rtts: plan.groups.iter().map(|group| Path::base_rtt(plan, group)).collect(),
        })
    }

    /// Flow `n` of the run goes to worker `n % workers` and target `n % targets`.
    fn check_ports(&self, worker: usize, endpoints: &Endpoints) -> Result<(), BuildError> {
        let targets = &self.plan.network.targets;
        let flows =
            self.plan.groups.iter().chain(&self.plan.downloads).map(|group| u64::from(group.flows)).sum();
        let mut needs = vec![0; targets.len()];
        for turn in 0..share(flows, worker as u32, self.workers as u32) as usize {
            needs[(turn * self.workers + worker) % targets.len()] += 1;
        }
        match needs.into_iter().enumerate().find(|&(target, needed)| needed > endpoints.free(target)) {
            Some((target, needed)) => {
                let available = endpoints.free(target);
                Err(BuildError::TooFewPorts { worker, target: targets[target], needed, available })
            }
            None => Ok(()),
        }
    }

    fn routes(&self, endpoints: &Endpoints) -> Vec<Route> {
        let route = |route: usize, dscp| {
            let endpoint = Endpoint { route: route as u16, port: 0 };
            let (source, mut target) = endpoints.addresses(endpoint);
            // A route has the server's port, whichever end that is.
            target.set_port(target.port().max(source.port()));
            Route {
                source_mac: self.wiring.local_mac,
                destination_mac: self.wiring.next_hops[self.endpoints.target_of(endpoint)],
                vlan: self.plan.network.vlan,
                source: source.ip(),
                target,
                dscp,
            }
        };
        let routes = |dscp| (0..self.endpoints.route_count()).map(move |index| route(index, dscp));
        self.plan.classes().into_iter().flat_map(routes).collect()
    }

    fn first_routes(&self) -> Vec<u16> {
        let classes = self.plan.classes();
        let class_of = |dscp| classes.iter().position(|&class| class == dscp).unwrap_or_default();
        self.plan
            .groups
            .iter()
            .map(|group| (class_of(group.dscp) * self.endpoints.route_count()) as u16)
            .collect()
    }
}

fn tcp_settings(plan: &Plan, timestamp_offset: u32) -> Settings {
    Settings {
        mss: plan.mtu - plan.network.ip_header_len() - 20,
        ipv6: plan.network.targets.iter().any(SocketAddr::is_ipv6),
        window: ReceiveWindow::MODEST,
        timestamp_offset,
        user_timeout: plan.timeouts.peer,
        closed_window_timeout: match plan.duration {
            Some(_) if plan.serving.is_none() => Span::MAX,
            _ => plan.timeouts.peer * CLOSED_WINDOW_TIMEOUTS,
        },
    }
}

fn flow_table(plan: &Plan, slots: usize, workers: usize, settings: Settings) -> FlowTable {
    let packets = packets_in_flight(plan);
    let room = (4 * packets).clamp(LEAST_ARENA, LARGEST_ARENA) as usize + 2 * slots;
    let likely_bursts = (packets / 2 / workers as u64).clamp(LEAST_WARM_UP, LARGEST_WARM_UP) as usize;
    FlowTable::new(slots, likely_bursts, Arenas::new(slots, room, room), settings)
}

/// What the emulated path holds when it is full.
fn packets_in_flight(plan: &Plan) -> u64 {
    let path = plan.path.clone().unwrap_or_default();
    let extra_rtt = plan.groups.iter().map(|group| group.extra_rtt).max().unwrap_or_default();
    let rate = path.link_rate.or(plan.rate).unwrap_or(ASSUMED_RATE);
    (rate.bytes_in(path.rtt + extra_rtt) + path.buffer).0 / u64::from(plan.mtu)
}
