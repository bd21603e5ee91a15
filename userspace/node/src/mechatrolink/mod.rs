//! The `[mechatrolink]` table.

use std::sync::Arc;

use crate::config::{ConfigError, Table};
use crate::flnet;
use crate::protocol::Protocol;

pub(crate) fn read(
    table: &Table<'_>,
    _flnet: Option<&flnet::Config>,
) -> Result<Arc<dyn Protocol>, ConfigError> {
    Err(table.error(
        "",
        "this build does not run that protocol; remove the table",
    ))
}
