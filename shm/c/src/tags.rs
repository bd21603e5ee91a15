//! Named tags. Values cross as doubles, which hold every type exactly.

use std::ffi::c_char;

use fieldring_shm::control::Write;
use fieldring_shm::tags::{self, Type};
use fieldring_shm::{Error, Result};

use crate::claim::Claim;
use crate::client::{Client, Reading, Span};
use crate::pointer::{self, create, need, report, slice, slice_mut, text};
use crate::result::{Code, call};

/// A table of tags.
pub struct Tags(tags::Tags);

/// A tag's place and shape.
#[repr(C)]
#[derive(Default)]
pub struct Tag {
    /// Its area.
    area: u32,
    /// The words that hold it.
    span: Span,
    /// The number of its values.
    count: u32,
    /// For a BOOL, its bit in the first word.
    bit: u8,
    /// It is an array.
    is_array: bool,
    /// Its values are of type BOOL.
    is_bool: bool,
    /// Its values are of type REAL.
    is_real: bool,
}

/// `name` must be null or a C string.
unsafe fn find(tags: Option<&Tags>, name: *const c_char) -> Result<tags::Tag> {
    // SAFETY: the caller vouches for the string.
    need(tags)?.0.find(need(unsafe { text(name) }?)?)
}

/// As for `find`, and `values` must be null or point to `count` values.
unsafe fn encode(
    tags: Option<&Tags>,
    name: *const c_char,
    values: *const f64,
    count: usize,
) -> Result<Vec<Write>> {
    // SAFETY: the caller vouches for both.
    let (tag, values) = unsafe { (find(tags, name)?, slice(values, count)?) };
    tag.encode(&values.iter().map(f64::to_string).collect::<Vec<_>>())
}

/// Loads the CSV file at `path`, or with NULL, the one that the config of the client's node names.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fieldring_tags_open(
    client: Option<&Client>,
    path: *const c_char,
    tags: Option<&mut *mut Tags>,
) -> Code {
    // SAFETY: the header's rules.
    let load = || match unsafe { pointer::path(path) } {
        Some(path) => tags::Tags::load(path),
        None => need(client)?.inner.tags(),
    };
    call(|| create(tags, || load().map(Tags)))
}

/// Frees a table of tags.
#[unsafe(no_mangle)]
pub extern "C" fn fieldring_tags_close(tags: Option<Box<Tags>>) {
    drop(tags);
}

/// Looks up a tag, or with `name[index]` an element of one, in any letter case.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fieldring_tags_find(
    tags: Option<&Tags>,
    name: *const c_char,
    tag: Option<&mut Tag>,
) -> Code {
    let describe = |tag: tags::Tag| Tag {
        area: tag.area.into(),
        span: tag.span().into(),
        count: tag.count,
        bit: tag.bit,
        is_array: tag.first_index.is_some(),
        is_bool: tag.kind == Type::Bool,
        is_real: tag.kind == Type::Real,
    };
    // SAFETY: the header's rules.
    call(|| report(tag, || unsafe { find(tags, name) }.map(describe)))
}

/// Reads all `count` values of a tag. Unlike fieldring_read, this allocates. `reading` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fieldring_read_tag(
    client: Option<&mut Client>,
    tags: Option<&Tags>,
    name: *const c_char,
    values: *mut f64,
    count: usize,
    reading: Option<&mut Reading>,
) -> Code {
    let read = || {
        // SAFETY: the header's rules.
        let (tag, values) = unsafe { (find(tags, name)?, slice_mut(values, count)?) };
        if count != tag.count as usize {
            return Err(Error::Invalid(format!(
                "{} has {} value(s), not {count}",
                tag.name, tag.count
            )));
        }
        let mut words = tag.range().words;
        let reading = need(client)?
            .inner
            .read(tag.area, tag.address, &mut words)?;
        for (out, value) in values.iter_mut().zip(tag.decode(&words)) {
            *out = value.into();
        }
        Ok(reading.into())
    };
    call(|| report(reading, read))
}

/// Sets all `count` values of a tag in a hosted station that nobody has claimed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fieldring_write_tag(
    client: Option<&Client>,
    tags: Option<&Tags>,
    name: *const c_char,
    values: *const f64,
    count: usize,
) -> Code {
    call(|| {
        // SAFETY: the header's rules.
        let writes = unsafe { encode(tags, name, values, count) }?;
        need(client)?.inner.write(writes)
    })
}

/// Sets all `count` values of a tag in the next publication.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fieldring_stage_tag(
    claim: Option<&mut Claim>,
    tags: Option<&Tags>,
    name: *const c_char,
    values: *const f64,
    count: usize,
) -> Code {
    call(|| {
        // SAFETY: the header's rules.
        let writes = unsafe { encode(tags, name, values, count) }?;
        need(claim)?.0.stage_writes(&writes)
    })
}
