//! Common memory for other processes: layout, writer and client.
