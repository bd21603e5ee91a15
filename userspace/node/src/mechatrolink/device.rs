//! What stands behind a hosted slave: the built-in device, until a process claims the slave.

use fieldring_mechatrolink::Profile;
use fieldring_mechatrolink::device::{
    APPLICATION_LOST, Command, Device, Identity, Io, Parameter, Servo, Timing, Trouble,
};
use fieldring_mechatrolink::pdu::{CommandAlarm, code};
use fieldring_shm::mechatrolink::MAX_PDU;

/// Where a PDU's data starts.
const DATA: usize = 4;

pub(super) struct Hosted {
    built_in: BuiltIn,
    /// It stays after the owner has gone: a simulated device must not stand in for a real one.
    application: Option<Application>,
}

/// Not a trait object: three calls for each slave in each cycle are worth inlining.
enum BuiltIn {
    Servo(Servo),
    Io(Io),
}

/// Calls a method of whichever device it is.
macro_rules! built_in {
    ($device:expr, $($call:tt)+) => {
        match $device {
            BuiltIn::Servo(servo) => servo.$($call)+,
            BuiltIn::Io(io) => io.$($call)+,
        }
    };
}

struct Application {
    response: [u8; MAX_PDU],
    alarm: u16,
}

impl Hosted {
    pub(super) fn new(profile: Profile) -> Option<Self> {
        let built_in = match profile {
            Profile::SERVO => BuiltIn::Servo(Servo::default()),
            Profile::IO => BuiltIn::Io(Io::default()),
            _ => return None,
        };
        Some(Self {
            built_in,
            application: None,
        })
    }

    /// Answers from now on with what an owner has published.
    pub(super) fn answer_with(&mut self, response: &[u8], alarm: u16) {
        if self.application.is_none() {
            built_in!(&mut self.built_in, stop());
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
        built_in!(&self.built_in, identity())
    }

    fn timing(&self, command: u8) -> Option<Timing> {
        // An application may know more commands than the built-in device.
        built_in!(&self.built_in, timing(command))
            .or(self.application.as_ref().map(|_| Timing::Async))
    }

    fn execute(&mut self, command: &Command<'_>) -> Result<(), CommandAlarm> {
        match self.application {
            None => built_in!(&mut self.built_in, execute(command)),
            Some(_) if command.alarmed && !matches!(command.code, code::SMON | code::SV_OFF) => {
                Err(CommandAlarm::CONDITION)
            }
            Some(_) => Ok(()),
        }
    }

    #[inline]
    fn report(&mut self, data: &mut [u8], alarmed: bool) -> bool {
        let Some(application) = &self.application else {
            return built_in!(&mut self.built_in, report(data, alarmed));
        };
        data.copy_from_slice(&application.response[DATA..][..data.len()]);
        true
    }

    fn stop(&mut self) {
        built_in!(&mut self.built_in, stop());
    }

    #[inline]
    fn advance(&mut self, period_ns: u64, cycles: u32) {
        built_in!(&mut self.built_in, advance(period_ns, cycles));
    }

    fn parameters(&self) -> &'static [Parameter] {
        built_in!(&self.built_in, parameters())
    }

    fn configure(&mut self, values: &[i32]) {
        built_in!(&mut self.built_in, configure(values));
    }

    #[inline]
    fn poll_trouble(&mut self) -> Option<Trouble> {
        match &self.application {
            None => built_in!(&mut self.built_in, poll_trouble()),
            Some(application) => {
                (application.alarm != 0).then_some(Trouble::Alarm(application.alarm))
            }
        }
    }
}
