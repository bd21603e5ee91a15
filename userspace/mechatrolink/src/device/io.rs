//! An I/O device.

use super::{Command, Device, Identity, Parameter, Timing};
use crate::Profile;
use crate::pdu::{CommandAlarm, code};

/// The data of the largest PDU.
const WIDTH: usize = 60;

static PARAMETERS: [Parameter; 1] = [Parameter::new(1, "hold_outputs", 0..=1, 0)];

/// Outputs and inputs as wide as the PDU's data. The outputs are wired back to the inputs until
/// somebody sets those. When it stops, the outputs go to zero unless parameter 1 holds them.
#[derive(Clone, Debug)]
pub struct Io {
    outputs: [u8; WIDTH],
    inputs: Option<[u8; WIDTH]>,
    hold_outputs: bool,
}

impl Default for Io {
    fn default() -> Self {
        Self {
            outputs: [0; WIDTH],
            inputs: None,
            hold_outputs: false,
        }
    }
}

impl Io {
    /// The outputs as the master last set them.
    pub fn outputs(&self) -> &[u8] {
        &self.outputs
    }

    /// Sets the first inputs, and the rest to zero.
    pub fn set_inputs(&mut self, inputs: &[u8]) {
        copy(self.inputs.insert([0; WIDTH]), inputs);
    }
}

impl Device for Io {
    fn identity(&self) -> Identity {
        Identity::new(Profile::IO, "fieldring I/O")
    }

    fn timing(&self, command: u8) -> Option<Timing> {
        match command {
            code::DATA_RWA | code::LEGACY_DATA_RWA => Some(Timing::Async),
            code::DATA_RWS | code::LEGACY_DATA_RWS => Some(Timing::Sync),
            _ => None,
        }
    }

    fn execute(&mut self, command: &Command<'_>) -> Result<(), CommandAlarm> {
        if command.alarmed {
            return Err(CommandAlarm::CONDITION);
        }
        copy(&mut self.outputs, command.data);
        Ok(())
    }

    fn report(&mut self, data: &mut [u8], _alarmed: bool) -> bool {
        copy(data, self.inputs.as_ref().unwrap_or(&self.outputs));
        true
    }

    fn stop(&mut self) {
        if !self.hold_outputs {
            self.outputs.fill(0);
        }
    }

    fn parameters(&self) -> &'static [Parameter] {
        &PARAMETERS
    }

    fn configure(&mut self, values: &[i32]) {
        self.hold_outputs = values == [1];
    }
}

fn copy(to: &mut [u8], from: &[u8]) {
    let len = to.len().min(from.len());
    to[..len].copy_from_slice(&from[..len]);
}
