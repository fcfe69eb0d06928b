//! One device, and a handle on it for each task.

use std::sync::Arc;
use std::time::Duration;

use embedded_hal::spi::{ErrorType, Operation, SpiDevice};
use serde::{Deserialize, Serialize};

use super::device::{Device, DeviceSpec};
use super::sim::Wire;
use super::stepwise::{send_as_message, send_stepwise};
use super::trace::Trace;
use super::watch::{Passage, Sender, Watch};
use super::{BusError, ByteDevice, ChipSelect, Clock, Simulator};
use crate::eeprom::Eeprom;
use crate::mutex::{Mutex, MutexGuard};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Framing {
    /// One ioctl a byte, with chip select held between them
    Stepwise,
    /// One ioctl a command
    Message,
}

/// The driver as the program uses it.
pub type Chip<P = fn()> = Eeprom<Port<P>, Clock>;

pub struct Bus {
    pub spec: DeviceSpec,
    pub clock: Clock,
    pub max_message: usize,
    wire: Option<Wire>,
    /// Held for one transfer, as the kernel's own lock on the device is, so that the watch sees
    /// transfers in the chip's order. It protects no transaction. Nor does it choose who runs: a
    /// task preempted inside it finishes that transfer and yields to the scheduler's choice.
    line: Mutex<Line>,
}

struct Line {
    device: Device,
    watch: Watch,
    /// A transfer failed, and chip select has not been seen to rise since.
    stranded: bool,
}

impl Line {
    fn transfer(
        &mut self,
        passage: &mut Passage,
        sent: &[u8],
        received: &mut [u8],
        then: ChipSelect,
    ) -> Result<(), BusError> {
        // Otherwise this command would be taken for the rest of the failed one.
        if self.stranded {
            self.deselect()?;
        }
        if let Err(error) = self.device.transfer(received, then) {
            self.stranded = true;
            let _ = self.deselect();
            return Err(error);
        }
        self.watch.transfer(passage, sent, received, then);
        Ok(())
    }

    fn deselect(&mut self) -> Result<(), BusError> {
        self.device.transfer(&mut [], ChipSelect::Release)?;
        self.watch.deselect();
        self.stranded = false;
        Ok(())
    }
}

impl Bus {
    pub fn open(spec: &DeviceSpec, clock: Clock) -> Result<Arc<Self>, BusError> {
        let device = spec.open(&clock)?;
        let wire = match &device {
            Device::Sim(simulator) => Some(simulator.wire.clone()),
            Device::Spidev(_) => None,
        };
        let (max_message, watch) = (device.max_message(), Watch::new(spec, clock.clone()));
        let line = Mutex::new(Line { device, watch, stranded: false });
        Ok(Arc::new(Self { spec: spec.clone(), clock, max_message, wire, line }))
    }

    /// A driver for work that has the bus to itself.
    pub fn chip(self: &Arc<Self>, framing: Framing) -> Chip {
        self.chip_for(Sender(0), framing, || {})
    }

    /// A driver for one task. It calls `between` between the transfers of a transaction.
    pub fn chip_for<P: FnMut()>(
        self: &Arc<Self>,
        sender: Sender,
        framing: Framing,
        between: P,
    ) -> Chip<P> {
        let (bus, passage) = (Arc::clone(self), Passage::new(sender));
        let port = Port { bus, framing, between, passage, sent: Vec::new(), message: Vec::new() };
        Eeprom::new(port, self.clock.clone(), self.spec.part).with_max_message(self.max_message)
    }

    /// Looks into the simulator; `None` on hardware.
    pub fn with_simulator<T>(&self, look: impl FnOnce(&mut Simulator) -> T) -> Option<T> {
        match &mut self.line().device {
            Device::Sim(simulator) => Some(look(simulator)),
            Device::Spidev(_) => None,
        }
    }

    pub fn start_trace(&self) {
        self.line().watch.trace = Some(Trace::new());
    }

    /// `None` also when a stuck task has the device.
    pub fn take_trace(&self) -> Option<Trace> {
        self.line.try_lock_for(Duration::from_millis(100)).ok()?.watch.trace.take()
    }

    fn line(&self) -> MutexGuard<'_, Line> {
        self.line.lock().expect("nothing under this lock calls back into the bus")
    }
}

/// One task's handle on the bus.
pub struct Port<P = fn()> {
    bus: Arc<Bus>,
    framing: Framing,
    between: P,
    passage: Passage,
    sent: Vec<u8>,
    message: Vec<u8>,
}

impl<P: FnMut()> Port<P> {
    /// Starts a transaction: everything that the task sends under one hold of the lock.
    pub fn begin(&mut self) {
        self.bus.line().watch.begin(&mut self.passage);
    }

    /// What the bus has seen of the transaction so far.
    pub fn passage(&self) -> Passage {
        self.passage
    }

    pub fn end(&mut self) {
        self.bus.line().watch.end(&self.passage);
    }

    fn send(&mut self, bytes: &mut [u8], then: ChipSelect) -> Result<(), BusError> {
        if self.passage.started {
            (self.between)();
        }
        if let Some(wire) = &self.bus.wire {
            wire.carry(bytes.len());
        }
        self.sent.clear();
        self.sent.extend_from_slice(bytes);
        self.bus.line().transfer(&mut self.passage, &self.sent, bytes, then)
    }
}

impl<P> ErrorType for Port<P> {
    type Error = BusError;
}

impl<P: FnMut()> SpiDevice for Port<P> {
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), BusError> {
        if self.framing == Framing::Stepwise {
            return send_stepwise(self, operations);
        }
        let mut message = std::mem::take(&mut self.message);
        let sent = send_as_message(operations, &mut message, |bytes| {
            self.send(bytes, ChipSelect::Release)
        });
        self.message = message;
        sent
    }
}

impl<P: FnMut()> ByteDevice for Port<P> {
    fn exchange(&mut self, byte: u8, then: ChipSelect) -> Result<u8, BusError> {
        let mut bytes = [byte];
        self.send(&mut bytes, then)?;
        Ok(bytes[0])
    }

    fn deselect(&mut self) -> Result<(), BusError> {
        self.bus.line().deselect()
    }
}
