//! Turns C's arguments into Rust's. A null pointer where one is needed is an error, not a crash.

use std::ffi::{CStr, OsStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use fieldring_shm::{Error, Result};

pub(crate) fn need<T>(pointer: Option<T>) -> Result<T> {
    pointer.ok_or_else(|| Error::Invalid("a pointer that is needed is NULL".into()))
}

/// Makes a handle and stores it in `out`, which is NULL after a failure.
pub(crate) fn create<T>(out: Option<&mut *mut T>, make: impl FnOnce() -> Result<T>) -> Result<()> {
    let out = need(out)?;
    *out = std::ptr::null_mut();
    *out = Box::into_raw(Box::new(make()?));
    Ok(())
}

/// Stores a result in `out`, if that is wanted. After a failure it is all zeros: not valid.
pub(crate) fn report<T: Default>(
    out: Option<&mut T>,
    read: impl FnOnce() -> Result<T>,
) -> Result<()> {
    let mut unwanted = T::default();
    let out = out.unwrap_or(&mut unwanted);
    *out = T::default();
    *out = read()?;
    Ok(())
}

pub(crate) fn node(number: u32) -> Result<u8> {
    u8::try_from(number).map_err(|_| Error::BadNode(number))
}

pub(crate) fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

/// `start` must be null or point to `len` elements.
pub(crate) unsafe fn slice<'a, T>(start: *const T, len: usize) -> Result<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    // SAFETY: the caller vouches for the elements.
    need((!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start, len) }))
}

/// `start` must be null or point to `len` elements that nothing else uses.
pub(crate) unsafe fn slice_mut<'a, T>(start: *mut T, len: usize) -> Result<&'a mut [T]> {
    if len == 0 {
        return Ok(&mut []);
    }
    // SAFETY: the caller vouches for the elements.
    need((!start.is_null()).then(|| unsafe { std::slice::from_raw_parts_mut(start, len) }))
}

/// `start` must be null or a C string.
pub(crate) unsafe fn path<'a>(start: *const c_char) -> Option<&'a Path> {
    // SAFETY: the caller vouches for the string.
    let string = (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) })?;
    Some(Path::new(OsStr::from_bytes(string.to_bytes())))
}

/// `start` must be null or a C string.
pub(crate) unsafe fn text<'a>(start: *const c_char) -> Result<Option<&'a str>> {
    let utf8 = |name: &'a Path| {
        name.to_str()
            .ok_or_else(|| Error::Invalid(format!("{name:?} is not UTF-8")))
    };
    // SAFETY: the caller vouches for the string.
    unsafe { path(start) }.map(utf8).transpose()
}
