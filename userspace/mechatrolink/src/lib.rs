//! MECHATROLINK (IEC 61158 Type 24) without I/O.
