//! Watches the order of transfers, to see tearing whatever the data.

use std::time::Duration;

use super::device::DeviceSpec;
use super::trace::{Event, Trace};
use super::{ChipSelect, Clock};
use crate::eeprom::protocol::{A8, RDSR, READ, WRITE};
use crate::eeprom::{Part, Speed, Status};

/// A task, by its place in the list of tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sender(pub usize);

/// How one task's transaction has fared on the bus.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    sender: Sender,
    pub(super) started: bool,
    /// Another task's bytes came between its own, or opened the frame that it began in.
    pub torn: bool,
    /// Its READs that were sent during another task's write cycle.
    pub reads_in_cycle: u32,
}

impl Passage {
    pub(super) fn new(sender: Sender) -> Self {
        Self { sender, started: false, torn: false, reads_in_cycle: 0 }
    }
}

pub(super) struct Watch {
    part: Part,
    speed: Speed,
    clock: Clock,
    last_sender: Sender,
    /// The first byte since chip select fell, while it is low.
    opcode: Option<u8>,
    /// From a WRITE until a status read says idle, or the part's longest cycle is over.
    cycle: Option<Cycle>,
    pub(super) trace: Option<Trace>,
}

struct Cycle {
    writer: Sender,
    ends_by: Duration,
}

impl Watch {
    pub(super) fn new(spec: &DeviceSpec, clock: Clock) -> Self {
        Self {
            part: spec.part,
            speed: spec.speed,
            clock,
            last_sender: Sender(0),
            opcode: None,
            cycle: None,
            trace: None,
        }
    }

    pub(super) fn begin(&mut self, passage: &mut Passage) {
        *passage = Passage::new(passage.sender);
        self.record(Event::Enter(passage.sender));
    }

    pub(super) fn end(&mut self, passage: &Passage) {
        self.record(Event::Leave(passage.sender));
    }

    pub(super) fn transfer(
        &mut self,
        passage: &mut Passage,
        sent: &[u8],
        received: &[u8],
        then: ChipSelect,
    ) {
        let (sender, opens_frame) = (passage.sender, self.opcode.is_none());
        passage.torn |= self.last_sender != sender && (passage.started || !opens_frame);
        passage.started = true;
        self.last_sender = sender;

        let ignored_bits = if self.part.address_bytes() == 1 { A8 } else { 0 };
        self.opcode = self.opcode.or(sent.first().map(|opcode| opcode & !ignored_bits));
        if let Some(cycle) = &self.cycle {
            let began = self.clock.now().saturating_sub(self.speed.wire_time(sent.len()));
            let says_idle = then == ChipSelect::Release
                && received.last().is_some_and(|bits| !Status(*bits).busy());
            match self.opcode {
                _ if began >= cycle.ends_by => self.cycle = None,
                Some(RDSR) if says_idle => self.cycle = None,
                Some(READ) if opens_frame && cycle.writer != sender => passage.reads_in_cycle += 1,
                _ => {}
            }
        }

        if let Some(trace) = &mut self.trace {
            let now = self.clock.now();
            for (mosi, miso) in sent.iter().zip(received) {
                trace.push(now, Event::Byte { sender, mosi: *mosi, miso: *miso });
            }
            if passage.torn {
                trace.trigger();
            }
        }
        if then == ChipSelect::Release {
            self.deselect();
        }
    }

    pub(super) fn deselect(&mut self) {
        if self.opcode.take() == Some(WRITE) && self.cycle.is_none() {
            self.cycle = Some(Cycle {
                writer: self.last_sender,
                ends_by: self.clock.now() + self.part.write_cycle(),
            });
        }
        self.record(Event::Deselect);
    }

    fn record(&mut self, event: Event) {
        if let Some(trace) = &mut self.trace {
            trace.push(self.clock.now(), event);
        }
    }
}
