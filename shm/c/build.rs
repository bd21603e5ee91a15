//! Names the shared library by its ABI version.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libfieldring.so.1");
    println!("cargo::rerun-if-changed=build.rs");
}
