//! FL-net (IEC 61158 Type 26) without I/O.
