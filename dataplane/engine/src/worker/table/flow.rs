//! The part of a flow that every packet touches.

use ssgen_congestion::{Flight, Instant, Window};
use ssgen_tcp::sender::Sender;
use ssgen_tcp::{ColdTcb, QuickStart, State, Tcb};

use crate::departure::Endpoint;
use crate::stats::{FlowState, VariantId};
use crate::worker::fine_time::FineTime;

/// All that an in-order ACK and the burst that it releases touch, once the flow's window is steady.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct Flow {
    pub tcb: Tcb,
    pub sender: Sender,
    pub window: Window,
    pub departure: FineTime,
    /// Its time among the timers, which may be earlier than TCP's deadline but never later.
    pub armed: Instant,
    pub endpoint: Endpoint,
    pub variant: VariantId,
    pub group: u16,
    pub tracer: Option<std::num::NonZeroU16>,
    /// TCP's state when the worker last took account of it.
    pub seen: State,
    pub stage: FlowState,
    /// In the pacer's calendar or its ready queue.
    pub queued: bool,
    /// A rate cap set the pace of its last burst.
    pub capped: bool,
    /// Its exit from slow start is recorded and not yet counted.
    pub exit_is_open: bool,
    /// What `AckClock::is_off` says of its clock, which lies in another array.
    pub clock_is_off: bool,
}

/// The parts of a flow that is not yet in the table.
#[derive(Clone, Copy, Debug)]
pub struct NewFlow {
    pub flow: Flow,
    pub cold_tcb: ColdTcb,
    pub quick_start: Option<QuickStart>,
}

impl Flow {
    #[inline(always)]
    pub fn new(tcb: Tcb, sender: Sender, window: Window) -> Self {
        Self {
            tcb,
            sender,
            window,
            departure: FineTime::default(),
            armed: Instant::NEVER,
            endpoint: Endpoint::default(),
            variant: 0,
            group: 0,
            tracer: None,
            seen: tcb.state(),
            stage: FlowState::Connecting,
            queued: false,
            capped: false,
            exit_is_open: false,
            clock_is_off: false,
        }
    }

    #[inline(always)]
    pub fn flight(&self, now: Instant) -> Flight {
        self.sender.flight(&self.tcb, now)
    }

    /// Whether it may take a loop that is compiled for `STEADY` flows, for those of `BBR`, or else for the rest.
    #[inline(always)]
    pub fn fits_loop<const STEADY: bool, const BBR: bool>(&self) -> bool {
        self.tracer.is_none()
            && if BBR { self.window.is_paced_bbr() } else { self.window.is_steady() == STEADY }
    }

    /// There is data to send or to send again, whatever the windows allow.
    #[inline(always)]
    pub fn has_data(&self) -> bool {
        self.sender.has_data(&self.tcb)
    }

    /// Its TCP has left slow start, owes a segment, or is in another state than the worker last saw.
    #[inline(always)]
    pub fn has_changed(&self) -> bool {
        let is_same_state = match self.seen {
            State::Established => self.tcb.state() == State::Established,
            seen => self.tcb.state() == seen,
        };
        self.window.has_exit_to_take() || self.tcb.owes_control() || !is_same_state
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        !matches!(self.stage, FlowState::Closed | FlowState::Failed(_))
    }
}
