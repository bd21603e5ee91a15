//! The XDP program that steers fieldbus frames, and its loader.
