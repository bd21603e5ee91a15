//! A servo drive whose axis moves within its limits of speed and acceleration.

use super::{Command, Device, Identity, Parameter, Timing, Trouble};
use crate::Profile;
use crate::pdu::servo::{self, CANCEL, Feedback, MONITORS, PAUSE, STOP_MODE};
use crate::pdu::{CommandAlarm, code};

static PARAMETERS: [Parameter; 3] = [
    Parameter::new(1, "max_speed", 1..=i32::MAX, 10_000_000),
    Parameter::new(2, "max_acceleration", 1..=i32::MAX, 1_000_000_000),
    Parameter::new(3, "max_following_error", 1..=i32::MAX, 1_000_000),
];

/// Positions wrap around as their 32 bits do.
const TURN: f64 = 4_294_967_296.0;
/// The most cycles that are simulated in one go, so that a long pause cannot make the next late.
const MAX_STEPS: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Motion {
    /// Brakes, and stands.
    Halt,
    /// INTERPOLATE, whose target moved by `step` for the coming cycle.
    Follow { step: f64 },
    /// POSING.
    Approach { speed: f64 },
    /// FEED.
    Run { speed: f64 },
}

/// An ideal axis: it has no load, so the torque fields of commands have no effect.
#[derive(Clone, Debug)]
pub struct Servo {
    max_speed: f64,
    max_acceleration: f64,
    max_following_error: f64,
    on: bool,
    position: f64,
    speed: f64,
    target: i32,
    motion: Motion,
    acceleration: f64,
    deceleration: f64,
    /// SVCMD_CTRL of the last command.
    control: u32,
    trouble: Option<Trouble>,
}

impl Default for Servo {
    fn default() -> Self {
        let [max_speed, max_acceleration, max_following_error] =
            [0, 1, 2].map(|index| PARAMETERS[index].default.into());
        Self {
            max_speed,
            max_acceleration,
            max_following_error,
            on: false,
            position: 0.0,
            speed: 0.0,
            target: 0,
            motion: Motion::Halt,
            acceleration: max_acceleration,
            deceleration: max_acceleration,
            control: 0,
            trouble: None,
        }
    }
}

impl Servo {
    /// Whether the motor is powered.
    pub fn is_on(&self) -> bool {
        self.on
    }

    /// The position, in counts.
    pub fn position(&self) -> i32 {
        round(self.position)
    }

    /// The speed, in counts a second.
    pub fn speed(&self) -> i32 {
        round(self.speed)
    }

    fn interpolate(&mut self, target: i32, period_ns: u64) -> Result<(), CommandAlarm> {
        let from = if matches!(self.motion, Motion::Follow { .. }) {
            self.target
        } else {
            self.position()
        };
        let step = f64::from(target.wrapping_sub(from));
        // One count more, for targets that were rounded.
        if step.abs() > self.max_speed * seconds(period_ns) + 1.0 {
            return Err(CommandAlarm::OUT_OF_RANGE);
        }
        (self.target, self.motion) = (target, Motion::Follow { step });
        (self.acceleration, self.deceleration) = (self.max_acceleration, self.max_acceleration);
        Ok(())
    }

    fn begin_move(&mut self, command: &servo::Command) -> Result<(), CommandAlarm> {
        let asked = f64::from(command.speed);
        let speed = asked.clamp(-self.max_speed, self.max_speed);
        if command.code == code::FEED {
            self.motion = Motion::Run { speed };
        } else if command.speed > 0 {
            (self.target, self.motion) = (command.position, Motion::Approach { speed });
        } else {
            return Err(CommandAlarm::OUT_OF_RANGE);
        }
        let limit = self.max_acceleration;
        let rates = [command.acceleration, command.deceleration].map(f64::from);
        [self.acceleration, self.deceleration] =
            rates.map(|rate| if rate == 0.0 { limit } else { rate.min(limit) });
        if speed != asked || rates.iter().any(|&rate| rate > limit) {
            Err(CommandAlarm::LIMITED)
        } else {
            Ok(())
        }
    }

    /// Moves on by `dt` seconds.
    #[inline]
    fn step(&mut self, dt: f64) {
        let gap = f64::from(self.target) - self.position;
        let stopping = self.control & (PAUSE | CANCEL) != 0;
        let quick = stopping && self.control & STOP_MODE != 0;
        let deceleration = if quick {
            self.max_acceleration
        } else {
            self.deceleration
        };
        let wanted = match self.motion {
            Motion::Follow { step } => {
                let lag = wrap(gap) - step;
                if lag.abs() > self.max_following_error {
                    self.trouble = Some(Trouble::Alarm(servo::FOLLOWING_ERROR));
                }
                self.motion = Motion::Follow { step: 0.0 };
                step / dt + closing_speed(lag, deceleration, dt)
            }
            _ if stopping => 0.0,
            Motion::Halt => 0.0,
            Motion::Approach { speed } => closing_speed(gap, deceleration, dt).clamp(-speed, speed),
            Motion::Run { speed } => speed,
        };
        let change = wanted.clamp(-self.max_speed, self.max_speed) - self.speed;
        let most = dt
            * if change * self.speed < 0.0 {
                deceleration
            } else {
                self.acceleration
            };
        self.speed += change.clamp(-most, most);
        self.position += self.speed * dt;
        // A target at the end of the range must not be a whole lap away after a slight overshoot.
        if !matches!(self.motion, Motion::Approach { .. }) {
            self.position = wrap(self.position);
        }
    }
}

impl Device for Servo {
    fn identity(&self) -> Identity {
        Identity::new(Profile::SERVO, "fieldring servo")
    }

    #[inline]
    fn timing(&self, command: u8) -> Option<Timing> {
        match command {
            code::SMON | code::SV_ON | code::SV_OFF | code::POSING | code::FEED => {
                Some(Timing::Async)
            }
            code::INTERPOLATE => Some(Timing::Sync),
            _ => None,
        }
    }

    #[inline]
    fn execute(&mut self, given: &Command<'_>) -> Result<(), CommandAlarm> {
        let command = servo::Command::parse(given.code, given.data);
        let outcome = match command.code {
            code::SMON => Ok(()),
            code::SV_OFF => {
                self.stop();
                Ok(())
            }
            code::SV_ON if !given.alarmed => {
                self.on = true;
                Ok(())
            }
            code::INTERPOLATE if self.on => self.interpolate(command.position, given.period_ns),
            code::POSING | code::FEED if self.on => self.begin_move(&command),
            _ => Err(CommandAlarm::CONDITION),
        };
        if !outcome.is_err_and(CommandAlarm::is_alarm) {
            self.control = command.control;
            if command.control & CANCEL != 0 {
                self.motion = Motion::Halt;
                if command.control & STOP_MODE != 0 {
                    self.deceleration = self.max_acceleration;
                }
            }
        }
        outcome
    }

    #[inline]
    fn report(&mut self, data: &mut [u8], alarmed: bool) -> bool {
        let mut status = servo::POSITION_READY | servo::POWER_ON | self.control & MONITORS;
        status |= if alarmed { 0 } else { servo::MOTOR_READY };
        status |= if self.on { servo::SERVO_ON } else { 0 };
        status |= if self.speed == 0.0 {
            self.control & (PAUSE | CANCEL)
        } else {
            0
        };
        let (position, speed) = (self.position(), self.speed());
        let monitor = |shift: u32| match self.control >> shift & 15 {
            0 => position,
            1 => self.target,
            2 => self.target.wrapping_sub(position),
            3 => speed,
            _ => 0,
        };
        let selected = [monitor(16), monitor(20), monitor(24)];
        Feedback {
            status,
            position,
            speed,
            selected,
        }
        .emit(data);
        true
    }

    fn stop(&mut self) {
        (self.on, self.motion, self.deceleration) = (false, Motion::Halt, self.max_acceleration);
    }

    #[inline]
    fn advance(&mut self, period_ns: u64, cycles: u32) {
        let steps = match self.motion {
            Motion::Halt if self.speed == 0.0 => 0,
            // Targets come one to a cycle, so the path waits for a master that was held up.
            Motion::Follow { .. } => 1,
            _ => cycles.min(MAX_STEPS),
        };
        for _ in 0..steps {
            self.step(seconds(period_ns));
        }
    }

    fn parameters(&self) -> &'static [Parameter] {
        &PARAMETERS
    }

    fn configure(&mut self, values: &[i32]) {
        if let &[speed, acceleration, following_error] = values {
            [
                self.max_speed,
                self.max_acceleration,
                self.max_following_error,
            ] = [speed, acceleration, following_error].map(|value| value.max(1).into());
            self.acceleration = self.acceleration.min(self.max_acceleration);
            self.deceleration = self.deceleration.min(self.max_acceleration);
        }
    }

    #[inline]
    fn poll_trouble(&mut self) -> Option<Trouble> {
        self.trouble.take()
    }
}

/// The fastest speed from which braking in steps of `dt` ends exactly after `gap`.
#[inline]
fn closing_speed(gap: f64, deceleration: f64, dt: f64) -> f64 {
    let (at_once, notch) = (gap.abs() / dt, deceleration * dt);
    if at_once <= notch {
        return at_once.copysign(gap);
    }
    // With n whole notches to lose, the speeds v, v - notch, ... v - n notch must add up to the gap.
    let notches = ((0.25 + 2.0 * at_once / notch).sqrt() - 0.5) as i64 as f64;
    (at_once / (notches + 1.0) + notch * notches / 2.0).copysign(gap)
}

#[inline]
fn wrap(position: f64) -> f64 {
    if (position + 0.5).abs() < TURN / 2.0 {
        position
    } else {
        position - TURN.copysign(position)
    }
}

/// `f64::round` is a library call on plain x86-64.
#[inline]
fn round(value: f64) -> i32 {
    (value + 0.5_f64.copysign(value)) as i32
}

#[inline]
fn seconds(nanos: u64) -> f64 {
    nanos.cast_signed() as f64 * 1e-9
}
