//! Creates an instance's files in a folder where anybody may create files.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown, lchown};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl, posix_fallocate};
use nix::libc;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

use super::keeper::Keeper;
use super::{Access, Region, Section, region};
use crate::error::Context;
use crate::instance::{self, FOLDER};
use crate::mapping::Memory;
use crate::{Error, Result, monotonic_ns};

const CHOWN: &str = "give the node's files to the `owner` and `group` under [access] \
                     (another owner takes root, and a group takes membership)";

/// A running node's hold on its name. Dropping it tells clients that the node has stopped and
/// removes its files.
#[derive(Debug)]
pub struct Instance {
    // Dropped in this order: the name is free only when all else is gone.
    _keeper: Keeper,
    _socket_name: Name,
    listener: UnixListener,
    _region_name: Name,
    _locked: File,
}

impl Instance {
    /// Creates the region and the control socket of `name`, with FL-net's section and `sections`.
    ///
    /// A name in use is refused; what a killed node left behind is replaced.
    pub fn create(name: &str, access: &Access, sections: &[Section]) -> Result<(Self, Region)> {
        instance::check_name(name)?;
        let (region_path, socket_path) = (instance::region_path(name), instance::socket_path(name));
        let _turn = lock_folder();
        if let Ok(Some(_)) = instance::open_live(name) {
            return Err(Error::AlreadyRunning(name.into()));
        }
        remove_leftover(&region_path)?;
        remove_leftover(&socket_path)?;

        // The region gets its name last, so a client that finds it finds everything ready.
        let draft_path = Path::new(FOLDER).join(format!(".fieldring-{name}"));
        remove_leftover(&draft_path)?;
        let file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o400)
            .open(&draft_path)
            .context(format_args!("create a file in {FOLDER}"))?;
        let draft = Name::of(draft_path)?;
        fcntl(
            &file,
            FcntlArg::F_OFD_SETLK(&instance::whole_file(libc::F_WRLCK)),
        )
        .context("lock the region")?;
        let bytes = region::size(sections);
        // Without this, a full file system would show as SIGBUS in the engine.
        posix_fallocate(&file, 0, bytes as libc::off_t).context(format_args!(
            "reserve {} KiB in {FOLDER} (in a container, raise --shm-size)",
            bytes / 1024
        ))?;
        let memory = Memory::guarded(&file, bytes).context("map the region")?;
        let keeper = Keeper::start(memory.clone()).context("start a thread")?;
        let mut region = Region::format(&memory, sections, keeper.id);
        region.heartbeat.beat(monotonic_ns());

        let (listener, socket_name) = listen(socket_path, access)?;
        fchown(&file, access.owner, access.group).context(CHOWN)?;
        file.set_permissions(Permissions::from_mode(access.mode & 0o444))
            .context("set the region's mode")?;
        fs::hard_link(&draft.path, &region_path)
            .context(format_args!("create {}", region_path.display()))?;
        let instance = Self {
            _keeper: keeper,
            _socket_name: socket_name,
            listener,
            _region_name: Name::of(region_path)?,
            _locked: file,
        };
        Ok((instance, region))
    }

    /// The control socket. Wrap each accepted stream in a [`Peer`](crate::control::Peer).
    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }
}

/// Makes nodes that start together take turns, so that two cannot both replace one leftover.
/// Anybody can hold this lock, so after a while it goes on without.
fn lock_folder() -> Option<File> {
    let folder = File::open(FOLDER).ok()?;
    for _ in 0..1000 {
        match folder.try_lock() {
            Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(5)),
            result => return result.ok().map(|()| folder),
        }
    }
    None
}

fn remove_leftover(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error).context(format_args!(
            "replace {} (if another user's node has this name, change `name` in the config)",
            path.display()
        )),
        _ => Ok(()),
    }
}

/// Nobody can connect before `listen`, by when the permissions are in place.
fn listen(path: PathBuf, access: &Access) -> Result<(UnixListener, Name)> {
    let bind = || -> io::Result<_> {
        let flags = SockFlag::SOCK_CLOEXEC;
        let fd = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        socket::bind(fd.as_raw_fd(), &UnixAddr::new(&path)?)?;
        Ok(fd)
    };
    let fd = bind().context(format_args!("create {}", path.display()))?;
    let name = Name::of(path)?;
    // The mode comes first: once given away, the file could be swapped for a link.
    fs::set_permissions(&name.path, Permissions::from_mode(access.mode & 0o666))
        .context("set the control socket's mode")?;
    lchown(&name.path, access.owner, access.group).context(CHOWN)?;
    socket::listen(&fd, Backlog::MAXCONN).context("listen on the control socket")?;
    Ok((fd.into(), name))
}

/// A name in the folder, removed on drop unless it has come to name another file.
#[derive(Debug)]
struct Name {
    path: PathBuf,
    inode: u64,
}

impl Name {
    fn of(path: PathBuf) -> Result<Self> {
        let found = fs::symlink_metadata(&path).context(format_args!("find {}", path.display()))?;
        Ok(Self {
            path,
            inode: found.ino(),
        })
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
