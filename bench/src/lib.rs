//! Test beds and cycle benchmarks.
