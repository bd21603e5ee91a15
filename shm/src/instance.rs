//! Names of running nodes, and where their files are.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::{Error, Result};

pub(crate) const FOLDER: &str = "/dev/shm";
const PREFIX: &str = "fieldring-";
const SOCKET_SUFFIX: &str = ".sock";

/// Checks that `name` can name an instance.
pub fn check_name(name: &str) -> Result<()> {
    let good = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.len() <= 64
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        && !name.ends_with(SOCKET_SUFFIX);
    if good {
        Ok(())
    } else {
        Err(Error::BadName(name.into()))
    }
}

/// The path of an instance's region.
pub fn region_path(name: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{PREFIX}{name}"))
}

/// The path of an instance's control socket.
pub fn socket_path(name: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{PREFIX}{name}{SOCKET_SUFFIX}"))
}

/// The names of the running instances that this user may read, sorted.
pub fn running() -> Vec<String> {
    let mut names = candidates();
    names.retain(|name| matches!(open_live(name), Ok(Some(_))));
    names
}

/// The given name if that instance runs, or without one, the only instance that runs.
pub fn resolve(name: Option<&str>) -> Result<String> {
    if let Some(name) = name {
        return open(name).map(|_| name.into());
    }
    let mut names = running();
    match names.len() {
        1 => Ok(names.remove(0)),
        0 => Err(candidates()
            .iter()
            .find_map(|name| {
                open(name)
                    .err()
                    .filter(|error| matches!(error, Error::Denied(_)))
            })
            .unwrap_or(Error::NoneRunning)),
        _ => Err(Error::Ambiguous(names)),
    }
}

/// Opens the region of a running instance for reading.
pub(crate) fn open(name: &str) -> Result<File> {
    check_name(name)?;
    open_live(name)
        .map_err(|cause| access_error(name, &region_path(name), cause))?
        .ok_or_else(|| not_running(name))
}

/// Explains why one of an instance's files could not be opened.
pub(crate) fn access_error(name: &str, path: &Path, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => Error::Denied(path.display().to_string()),
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => not_running(name),
        _ => Error::Io {
            action: format!("open {}", path.display()),
            cause: cause.into(),
        },
    }
}

fn not_running(name: &str) -> Error {
    let mut running = running();
    running.retain(|other| other != name);
    Error::NotRunning {
        name: name.into(),
        running,
    }
}

fn candidates() -> Vec<String> {
    let mut names: Vec<String> = fs::read_dir(FOLDER)
        .into_iter()
        .flatten()
        .filter_map(|entry| {
            Some(
                entry
                    .ok()?
                    .file_name()
                    .to_str()?
                    .strip_prefix(PREFIX)?
                    .into(),
            )
        })
        .filter(|name: &String| check_name(name).is_ok())
        .collect();
    names.sort();
    names
}

/// Opens a region if its node runs. A node holds a write lock on it, which no reader can take
/// and which the kernel drops when the node dies.
pub(crate) fn open_live(name: &str) -> io::Result<Option<File>> {
    // Anybody can put a link or a FIFO in the folder.
    let opened = File::options()
        .read(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(region_path(name));
    let file = match opened {
        Err(e)
            if matches!(
                e.raw_os_error(),
                Some(libc::ENOENT | libc::ELOOP | libc::ENXIO)
            ) =>
        {
            return Ok(None);
        }
        other => other?,
    };
    let mut lock = whole_file(libc::F_RDLCK);
    fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok((i32::from(lock.l_type) == libc::F_WRLCK && file.metadata()?.is_file()).then_some(file))
}

pub(crate) fn whole_file(kind: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}
