//! What stands behind a hosted slave: the built-in device, until a process claims the slave.

use fieldring_mechatrolink::Profile;
use fieldring_mechatrolink::device::{
    self, APPLICATION_LOST, Command, Device, Identity, Parameter, Timing, Trouble,
};
use fieldring_mechatrolink::pdu::{CommandAlarm, code};
use fieldring_shm::mechatrolink::MAX_PDU;

/// Where a PDU's data starts.
const DATA: usize = 4;

pub(super) struct Hosted {
    built_in: Box<dyn Device + Send>,
    /// It stays after the owner has gone: a simulated device must not stand in for a real one.
    application: Option<Application>,
}

struct Application {
    response: [u8; MAX_PDU],
    alarm: u16,
}

impl Hosted {
    pub(super) fn new(profile: Profile) -> Option<Self> {
        Some(Self {
            built_in: device::standard(profile)?,
            application: None,
        })
    }

    /// Answers from now on with what an owner has published.
    pub(super) fn answer_with(&mut self, response: &[u8], alarm: u16) {
        if self.application.is_none() {
            self.built_in.stop();
        }
        let application = self.application.insert(Application {
            response: [0; MAX_PDU],
            alarm,
        });
        application.response[..response.len()].copy_from_slice(response);
    }

    pub(super) fn lose_owner(&mut self, holds: bool) {
        if let Some(application) = &mut self.application {
            application.alarm = APPLICATION_LOST;
            if !holds {
                application.response.fill(0);
            }
        }
    }
}

impl Device for Hosted {
    fn identity(&self) -> Identity {
        self.built_in.identity()
    }

    fn timing(&self, command: u8) -> Option<Timing> {
        // An application may know more commands than the built-in device.
        self.built_in
            .timing(command)
            .or(self.application.as_ref().map(|_| Timing::Async))
    }

    fn execute(&mut self, command: &Command<'_>) -> Result<(), CommandAlarm> {
        match self.application {
            None => self.built_in.execute(command),
            Some(_) if command.alarmed && !matches!(command.code, code::SMON | code::SV_OFF) => {
                Err(CommandAlarm::CONDITION)
            }
            Some(_) => Ok(()),
        }
    }

    fn report(&mut self, data: &mut [u8], alarmed: bool) -> bool {
        let Some(application) = &self.application else {
            return self.built_in.report(data, alarmed);
        };
        data.copy_from_slice(&application.response[DATA..][..data.len()]);
        true
    }

    fn stop(&mut self) {
        self.built_in.stop();
    }

    fn advance(&mut self, period_ns: u64, cycles: u32) {
        self.built_in.advance(period_ns, cycles);
    }

    fn parameters(&self) -> &'static [Parameter] {
        self.built_in.parameters()
    }

    fn configure(&mut self, values: &[i32]) {
        self.built_in.configure(values);
    }

    fn poll_trouble(&mut self) -> Option<Trouble> {
        match &self.application {
            None => self.built_in.poll_trouble(),
            Some(application) => {
                (application.alarm != 0).then_some(Trouble::Alarm(application.alarm))
            }
        }
    }
}
