//! Attaching the program and binding a socket to every queue, with the fallbacks on the way.

use std::io;
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fieldring_xdp::{Hook, MAX_QUEUES, PROGRAM_NAME, Program};

use super::socket::{BUFFER, Shape, Socket};
use crate::error::during;
use crate::host::{Interface, Netlink, privilege, sys};
use crate::{Info, OpenError, SEND_FRAMES, Settings, XdpMode, ZeroCopy};

/// The kernel frees a closed socket's queue and memory a little later.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(10);
/// Receive buffers for each queue. A NIC's own ring takes its buffers from these.
const RECEIVE_FRAMES: usize = 4096;
const LEAST_RECEIVE_FRAMES: usize = 512;
/// With many queues, each gets fewer buffers, to stay within this.
const MEMORY_GOAL: u64 = 40 << 20;
/// Zero-copy may need more, but is not worth more than this.
const ZERO_COPY_LIMIT: u64 = 256 << 20;

/// Refuses an interface that has a program, but waits for that of a node that is just ending.
pub(super) fn await_vacancy(netlink: &Netlink, interface: &Interface) -> Result<(), OpenError> {
    let start = Instant::now();
    let mut program = interface.program;
    while let Some(id) = program {
        let name = fieldring_xdp::program_name(id);
        if name.as_ref().is_some_and(|name| name != PROGRAM_NAME) || start.elapsed() > PATIENCE / 3
        {
            let interface = interface.name.clone();
            return Err(match name {
                Some(name) if name == PROGRAM_NAME => OpenError::OtherNode { interface },
                Some(name) => OpenError::ForeignProgram {
                    interface,
                    name,
                    id,
                },
                None => OpenError::UnknownProgram { interface, id },
            });
        }
        sleep(RETRY);
        let now = netlink
            .interface_at(interface.index)
            .map_err(during("look at the interface"))?;
        program = now.program;
    }
    Ok(())
}

/// Attaches in the best mode that `settings` allow. Also returns a note if that is a fallback.
pub(super) fn attach(
    program: &mut Program,
    interface: &Interface,
    settings: &Settings,
) -> Result<(XdpMode, Option<String>), OpenError> {
    let generic = match settings.xdp_mode {
        XdpMode::Auto => interface.has_no_cable(),
        mode => mode == XdpMode::Generic,
    };
    let mut note = None;
    if !generic {
        let Err(error) = program.attach(interface.index, Hook::Native) else {
            return Ok((XdpMode::Native, None));
        };
        let name = &interface.name;
        let reason = match error.errno() {
            Some(libc::EOPNOTSUPP) if interface.mtu <= 1500 => "the driver lacks it".into(),
            _ if interface.mtu > 1500 => format!(
                "the MTU of {} may be too large (`sudo ip link set {name} mtu 1500`)",
                interface.mtu
            ),
            _ => error.to_string(),
        };
        if settings.xdp_mode == XdpMode::Native {
            return Err(OpenError::NoNativeMode {
                interface: name.clone(),
                reason,
            });
        }
        note = Some(format!("XDP runs in generic mode, not native: {reason}"));
    }
    program.attach(interface.index, Hook::Generic)?;
    Ok((XdpMode::Generic, note))
}

/// Binds a socket to each queue, and records in `info` how that went.
///
/// `nic_ring` is the number of buffers that the NIC itself holds for each queue.
pub(super) fn bind_all(
    info: &mut Info,
    zero_copy: ZeroCopy,
    nic_ring: usize,
) -> Result<Vec<Socket>, OpenError> {
    let interface = info.interface.clone();
    if info.queues > MAX_QUEUES {
        return Err(OpenError::TooManyQueues {
            interface,
            queues: info.queues,
        });
    }
    let plan = Plan::new(info)?;
    // With zero-copy the NIC takes its buffers from ours, and as many again must be left.
    let receive_frames = plan.receive_frames.max((2 * nic_ring).next_power_of_two());
    let direct = Plan {
        receive_frames,
        ..plan
    };
    let refusal = match (zero_copy, info.xdp_mode) {
        (ZeroCopy::Copy, _) => None,
        (_, Some(XdpMode::Native)) if direct.bytes() > plan.allowed.min(ZERO_COPY_LIMIT) => {
            Some(format!(
                "the NIC's rings would need {} MiB of locked memory \
             (`sudo ethtool -L {interface} combined 1`, or a smaller `ethtool -G {interface} rx`)",
                direct.bytes() >> 20
            ))
        }
        (_, Some(XdpMode::Native)) => match direct.bind(info, true) {
            Ok(sockets) => return Ok(sockets),
            Err(OpenError::System { cause, .. }) => Some(format!("the driver refused ({cause})")),
            Err(error) => return Err(error),
        },
        (ZeroCopy::ZeroCopy, _) => Some("XDP runs in generic mode".into()),
        _ => None,
    };
    if let Some(reason) = refusal {
        if zero_copy == ZeroCopy::ZeroCopy {
            return Err(OpenError::NoZeroCopy { interface, reason });
        }
        info.notes
            .push(format!("frames are copied, not zero-copy: {reason}"));
    }
    plan.bind(info, false)
}

/// How much memory the sockets get.
struct Plan {
    receive_frames: usize,
    queues: u32,
    allowed: u64,
}

impl Plan {
    fn new(info: &mut Info) -> Result<Self, OpenError> {
        let allowed = privilege::lockable_bytes();
        let mut plan = Self {
            receive_frames: RECEIVE_FRAMES,
            queues: info.queues,
            allowed,
        };
        while plan.bytes() > allowed.min(MEMORY_GOAL) && plan.receive_frames > LEAST_RECEIVE_FRAMES
        {
            plan.receive_frames /= 2;
        }
        if plan.bytes() > allowed {
            return Err(plan.too_large());
        }
        if plan.receive_frames < RECEIVE_FRAMES {
            let remedy = match allowed < MEMORY_GOAL {
                true => "raise the limit on locked memory".into(),
                false => format!("`sudo ethtool -L {} combined 1`", info.interface),
            };
            let frames = plan.receive_frames;
            info.notes.push(format!(
                "a queue holds only {frames} frames; for more, {remedy}"
            ));
        }
        Ok(plan)
    }

    fn bytes(&self) -> u64 {
        ((self.queues as usize * self.receive_frames + SEND_FRAMES) * BUFFER) as u64
    }

    fn too_large(&self) -> OpenError {
        // The limit can bite although it seemed lifted: in a user namespace.
        let limit = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_MEMLOCK);
        let allowed = limit.map_or(self.allowed, |(soft, _)| soft);
        OpenError::LockedMemory {
            needed: self.bytes() >> 10,
            allowed: allowed >> 10,
        }
    }

    fn bind(&self, info: &mut Info, zero_copy: bool) -> Result<Vec<Socket>, OpenError> {
        let mut sockets = Vec::new();
        for queue in 0..self.queues {
            let shape = Shape {
                receive_frames: self.receive_frames,
                sends: queue == 0,
                zero_copy,
            };
            let cause = match bind_patiently(&info.interface, queue, shape) {
                Ok(socket) => {
                    sockets.push(socket);
                    continue;
                }
                Err(cause) => cause,
            };
            return Err(match cause.raw_os_error() {
                // A driver that does not report its queues has allocated more than it uses.
                Some(libc::EINVAL) if queue > 0 && !zero_copy => break,
                Some(libc::EBUSY) => OpenError::QueueBusy {
                    interface: info.interface.clone(),
                    queue,
                },
                Some(libc::ENOBUFS) => self.too_large(),
                Some(libc::EAFNOSUPPORT) => OpenError::NoAfXdp,
                _ => during("bind an AF_XDP socket")(cause),
            });
        }
        info.queues = sockets.len() as u32;
        info.zero_copy = sockets.iter().all(|socket| {
            sys::option::<u32>(socket.as_fd(), libc::SOL_XDP, libc::XDP_OPTIONS)
                .is_ok_and(|options| options & libc::XDP_OPTIONS_ZEROCOPY != 0)
        });
        Ok(sockets)
    }
}

fn bind_patiently(interface: &str, queue: u32, shape: Shape) -> io::Result<Socket> {
    let start = Instant::now();
    loop {
        match Socket::bind(interface, queue, shape) {
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENOBUFS))
                    && start.elapsed() < PATIENCE =>
            {
                sleep(RETRY);
            }
            result => return result,
        }
    }
}
