//! A fieldbus node: configuration, engine and control threads.
