//! A device's objects, and the server's side of Read and Write (8.4).

use std::ops::Range;

use crate::frame::Body;
use crate::service::{ObjectList, Part};
use crate::{DataType, ServiceError};

/// An entry of a device's dictionary.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// Its identifier.
    pub id: u16,
    /// The type of its elements.
    pub data_type: DataType,
    /// Its elements, encoded.
    pub data: Vec<u8>,
    /// Whether other devices may write it.
    pub writable: bool,
}

impl Object {
    /// A read-only object.
    pub fn new(id: u16, data_type: DataType, data: Vec<u8>) -> Self {
        Self {
            id,
            data_type,
            data,
            writable: false,
        }
    }
}

/// Objects in order of their identifiers.
pub(crate) struct Dictionary(Vec<Object>);

impl Dictionary {
    pub(crate) fn new(mut objects: Vec<Object>) -> Self {
        objects.sort_by_key(|object| object.id);
        Self(objects)
    }

    fn locate(&self, part: Part) -> Result<(usize, Range<usize>), ServiceError> {
        let found = self
            .0
            .binary_search_by_key(&part.object, |object| object.id);
        let index = found.map_err(|_| ServiceError::NO_OBJECT)?;
        let Object {
            data_type, data, ..
        } = &self.0[index];
        if part.data_type != *data_type as u16 {
            return Err(ServiceError::WRONG_TYPE);
        }
        let (offset, length) = (part.offset as usize, part.length as usize);
        let is_whole = [offset, length]
            .iter()
            .all(|octets| octets.is_multiple_of(data_type.size()));
        let end = offset
            .checked_add(length)
            .filter(|&end| is_whole && end <= data.len());
        Ok((index, offset..end.ok_or(ServiceError::OUT_OF_RANGE)?))
    }

    pub(crate) fn read(&self, request: &[u8], response: &mut Body) -> Result<(), ServiceError> {
        let list = ObjectList::without_data(request).ok_or(ServiceError::MALFORMED)?;
        response.extend(list.count_field());
        for (part, _) in list {
            let (index, octets) = self.locate(part)?;
            part.write(&self.0[index].data[octets], response)
                .ok_or(ServiceError::TOO_LONG)?;
        }
        Ok(())
    }

    /// Writes every part, or none. A device may write its own read-only objects.
    pub(crate) fn write(&mut self, list: ObjectList<'_>, is_own: bool) -> Result<(), ServiceError> {
        for (part, data) in list.clone() {
            let object = &self.0[self.locate(part)?.0];
            if !object.writable && !is_own {
                return Err(ServiceError::READ_ONLY);
            }
            if !object.data_type.admits(data) {
                return Err(ServiceError::WRONG_TYPE);
            }
        }
        for (part, data) in list {
            let (index, octets) = self.locate(part)?;
            self.0[index].data[octets].copy_from_slice(data);
        }
        Ok(())
    }
}
