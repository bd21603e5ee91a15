//! What the links need to know and change on the host: interfaces, addresses and privileges.

mod addresses;
mod interface;
mod netlink;
pub(crate) mod privilege;
mod survey;
pub(crate) mod sys;

pub use addresses::Addresses;
pub(crate) use interface::Interface;
pub(crate) use netlink::Netlink;
pub use survey::Survey;
